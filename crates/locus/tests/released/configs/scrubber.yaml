# An RTR that passes the packets on its paths through a scrubber before it sends them on.
roles: [rtr]

interfaces:
  - {name: core, side: core, device: "0000:3b:00.0", addresses: [192.0.2.11/24]}
  - {name: dirty, side: site, device: "0000:3b:00.1", addresses: [172.16.1.1/24]}
  - {name: clean, side: site, device: "0000:3b:00.2", addresses: [172.16.2.1/24]}

# The scrubber is an IP router with a default route to 172.16.2.1.
services:
  - name: scrubber
    to: dirty
    via: 172.16.1.2
    from: clean
    destinations: [10.2.0.0/24]   # without this, everything visits it
    on_failure: closed            # `open` sends packets on unscrubbed while it is down

mapping_system:
  resolvers: [192.0.2.100]
