# One of several RTRs that share the RLOC 198.51.100.10. BIRD runs beside it; see bird/bird.conf.
roles: [rtr]

interfaces:
  - name: core
    side: core
    device: "0000:3b:00.0"
    tap: locus0                   # the host's view of this link
    addresses:
      - 203.0.113.11/24             # its own, which it sends from
      - 198.51.100.10/32          # shared; this is the one that paths name

# There are no `routes`: it takes those that BIRD gives the kernel.

mapping_system:
  resolvers: [192.0.2.100]
