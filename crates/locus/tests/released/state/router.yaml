# The router that wrote nonces.json, versions.json and map-cache.json. Started from them, it printed show-*.json.
roles: [itr, etr]
interfaces:
  - {name: site, side: site, device: 'net_af_packet0,iface=site', addresses: [10.1.0.1/24, 'fd00:1::1/64']}
  - {name: core, side: core, device: 'net_af_packet1,iface=core', addresses: [192.0.2.1/24, 192.0.2.11/24]}
  - {name: tenant, side: site, instance: 7, device: 'net_null0,no-rx=1', addresses: 10.1.0.1/24}
database:
  - {eid: 10.1.0.0/24, version: 70, locators: [{rloc: 192.0.2.1, weight: 60}, {rloc: 192.0.2.11}]}
  - {eid: 'fd00:1::/64', locators: {rloc: 192.0.2.1}}
  - {eid: 10.1.0.0/24, instance: 7, version: 4095, ttl: 1h, locators: [{path: [192.0.2.10, 192.0.2.1]}, {rloc: 192.0.2.11, priority: 2}]}
mapping_system:
  resolvers: 192.0.2.100
  servers: {address: 192.0.2.100, key: change-me-1}
