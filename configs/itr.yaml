# An ITR alone: it tunnels what its site sends, and another router takes the return traffic.
roles: [itr]

interfaces:
  - {name: site, side: site, device: "net_af_packet0,iface=eth1", tcp_mss: auto, addresses: [10.1.0.1/24]}
  - {name: core, side: core, device: "net_af_packet1,iface=eth2", addresses: [192.0.2.1/24]}

routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}

database:
  - {eid: 10.1.0.0/24, locators: [{rloc: 192.0.2.2}]}       # the locator is the site's ETR

map_cache:
  static:
    - {eid: 10.2.0.0/16, locators: [{rloc: 203.0.113.2}]}
    - {eid: 0.0.0.0/0, action: native}                      # the rest leaves without a tunnel
