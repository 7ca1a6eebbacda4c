# An xTR whose RLOC is a loopback address, which it reaches over two uplinks.
# BIRD announces that address and learns the underlay's routes: see bird/two-uplinks.conf.
roles: [itr, etr]
loopbacks: [198.51.100.1]

interfaces:
  - {name: site, side: site, device: "0000:3b:00.0", tcp_mss: auto, addresses: [10.1.0.1/24]}
  - {name: left, side: core, device: "0000:3b:00.1", tap: locus0, addresses: [203.0.113.1/30]}
  - {name: right, side: core, device: "0000:3b:00.2", tap: locus1, addresses: [203.0.113.5/30]}

database:
  - {eid: 10.1.0.0/24, locators: [{rloc: 198.51.100.1}]}

mapping_system:
  resolvers: [192.0.2.100]
  servers: [{address: 192.0.2.100, key: change-me-1}]
