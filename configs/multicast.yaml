# An xTR whose hosts can send to multicast groups and join them. Each site has one like it.
roles: [itr, etr]

interfaces:
  - {name: site, side: site, device: "0000:3b:00.0", tcp_mss: auto, addresses: [10.2.0.1/24, "fd00:2::1/64"]}
  - {name: core, side: core, device: "0000:3b:00.1", addresses: [192.0.2.2/24]}

database:
  - {eid: 10.2.0.0/24, locators: [{rloc: 192.0.2.2}]}
  - {eid: "fd00:2::/64", locators: [{rloc: 192.0.2.2}]}

# Hosts join by IGMP or MLD. The Map-Server must list the groups under this site's `groups`.
multicast:
  enabled: true
  receivers:                      # for those that never report
    - {interface: site, group: 239.1.1.1}

mapping_system:
  resolvers: [192.0.2.100]
  servers: [{address: 192.0.2.100, key: change-me-2}]
