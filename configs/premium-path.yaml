# An xTR whose site is reached over one RTR by premium senders, and over another by all the rest.
roles: [itr, etr]

interfaces:
  - {name: site, side: site, device: "0000:3b:00.0", tcp_mss: auto, addresses: [10.2.0.1/24]}
  - {name: core, side: core, device: "0000:3b:00.1", addresses: [192.0.2.2/24]}

database:
  - eid: 10.2.0.0/24
    version: 1
    locators: [{path: [192.0.2.12, 192.0.2.2]}]
  # This entry has the version and the TTL of the one above.
  - eid: 10.2.0.0/24
    source: 10.1.0.128/25
    locators: [{path: [192.0.2.11, 192.0.2.2]}]

mapping_system:
  resolvers: [192.0.2.100]
  servers: [{address: 192.0.2.100, key: change-me-2}]
