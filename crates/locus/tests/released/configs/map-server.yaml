# A Map-Server and Map-Resolver, for `locus map-server`. SIGHUP applies changes.
listen: [0.0.0.0, "::"]

# Who may register what. `key_file: PATH` can take the place of any `key`.
sites:
  - name: site-1
    key: change-me-1
    prefixes: [10.1.0.0/16, "fd00:1::/48"]
    replay_check: true
  - name: site-2
    key: change-me-2
    prefixes: [10.2.0.0/16]
    more_specifics: true
    groups: [232.0.0.0/8, 239.0.0.0/8, "ff3e::/16"]   # those that its hosts may join

# Served in place of any registration. This is how a path is provisioned.
static:
  - eid: 10.2.7.0/24
    locators:
      - path: [192.0.2.10, 192.0.2.2]

# Routers that may ask to be told of changes.
subscribers:
  - rlocs: [192.0.2.0/24, 198.51.100.0/24]
    key: change-me-3

# The defaults are under /run and /var/lib. These suit a user without root.
control_socket: map-server.sock
state_dir: map-server-state
