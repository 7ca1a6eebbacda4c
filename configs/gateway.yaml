# One of a site's two xTRs. Linux daemons on the TAP give the hosts a redundant gateway (linux/keepalived.conf),
# router advertisements (linux/radvd.conf) and a DHCP relay. The other xTR differs only in its own addresses.
roles: [itr, etr]

interfaces:
  - name: site
    side: site
    device: "0000:3b:00.0"
    tap: site0
    tcp_mss: auto
    addresses: [10.1.0.251/24, "fd00:1::251/64"]   # the hosts' gateway, 10.1.0.1, is keepalived's
  - name: core
    side: core
    device: "0000:3b:00.1"
    addresses: [192.0.2.11/24]

routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}

database:
  - {eid: 10.1.0.0/24, locators: [{rloc: 192.0.2.11}, {rloc: 192.0.2.12}]}
  - {eid: "fd00:1::/64", locators: [{rloc: 192.0.2.11}, {rloc: 192.0.2.12}]}

mapping_system:
  resolvers: [192.0.2.100]
  servers: [{address: 192.0.2.100, key: change-me-1}]
