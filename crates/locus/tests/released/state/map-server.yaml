# The Map-Server that wrote replay.json.
listen: 192.0.2.100
sites:
  - name: s1
    key: change-me-1
    prefixes: [10.1.0.0/16, 'fd00:1::/64', {eid: 10.1.0.0/24, instance: 7}]
    more_specifics: true
    replay_check: true
  - {name: s2, key: change-me-2, prefixes: [10.2.0.0/24, 'fd00:2::/64'], replay_check: true}
static: {eid: 10.2.0.0/24, locators: [{rloc: 192.0.2.2}, {path: [192.0.2.10, 192.0.2.2], priority: 2}]}
