# The router under test as an ITR. The tester's port 0 faces `in`, and its port 1 `out`.
roles: [itr, etr]
interfaces:
  - {name: in, side: site, device: "0000:3b:00.0", mac: "02:00:00:00:00:01", addresses: [10.1.0.1/24, "fd00:1::1/64"]}
  - {name: out, side: core, device: "0000:3b:00.1", mtu: 1600, addresses: [192.0.2.1/24, "2001:db8::1/64"]}
routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}
  - {prefix: "::/0", via: "2001:db8::fe"}
neighbors:
  - {interface: out, address: 192.0.2.254, mac: "02:00:00:00:00:fe"}
  - {interface: out, address: "2001:db8::fe", mac: "02:00:00:00:00:fe"}
database:
  - {eid: 10.1.0.0/24, version: 69, locators: [{rloc: 192.0.2.1}]}
  - {eid: "fd00:1::/64", version: 69, locators: [{rloc: "2001:db8::1"}]}
reachability: {probing: false}    # a tester answers no probes
map_cache:
  static:
    - {eid: 32.0.0.0/24, version: 7, locators: [{rloc: 198.18.0.1}]}
    - {eid: "fd00:2::/64", version: 7, locators: [{rloc: "2001:db8:1::1"}]}
