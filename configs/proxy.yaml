# A proxy between LISP sites and hosts outside LISP.
roles: [pitr, petr]

interfaces:
  - {name: core, side: core, device: "net_af_packet0,iface=eth1", tcp_mss: auto, addresses: [192.0.2.20/24]}

routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}

proxy:
  # Packets for these go into tunnels. Route them here from outside.
  destinations: [10.0.0.0/8]
  # Packets out of tunnels go on if the mapping of their source names their sender, or if they are from these.
  sources: [10.9.0.0/16]

mapping_system:
  resolvers: [192.0.2.100]
