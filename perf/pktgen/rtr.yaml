# The router under test as an RTR in the middle of a path. The tester's port 0 faces `in`, and its port 1 `out`.
roles: [rtr]
interfaces:
  - {name: in, side: core, device: "0000:3b:00.0", mac: "02:00:00:00:00:01", mtu: 1600, addresses: [203.0.113.10/24]}
  - {name: out, side: core, device: "0000:3b:00.1", mtu: 1600, addresses: [192.0.2.10/24]}
neighbors:
  - {interface: out, address: 192.0.2.11, mac: "02:00:00:00:00:fe"}
reachability: {probing: false}    # a tester answers no probes
map_cache:
  static:
    - {eid: 10.1.0.0/24, version: 69, locators: [{path: [203.0.113.10, 192.0.2.11, 192.0.2.1]}]}
