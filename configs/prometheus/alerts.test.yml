# For `promtool test rules`. In each test, router `a` must raise the alert and router `b` must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="locus",instance="a"}', values: 0x30}
      - {series: 'up{job="locus",instance="b"}', values: 1x30}
    alert_rule_test:
      - alertname: LocusDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "critical", job: "locus"}
            exp_annotations: {summary: "a does not answer scrapes"}
  - interval: 1m
    input_series:
      - {series: 'locus_interface_up{interface="core",instance="a"}', values: 0x30}
      - {series: 'locus_interface_up{interface="core",instance="b"}', values: 1x30}
    alert_rule_test:
      - alertname: LocusLinkDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "critical", interface: "core"}
            exp_annotations: {summary: "a has lost the link of core"}
  - interval: 1m
    input_series:
      - {series: 'locus_device_up{device="cut",instance="a"}', values: 0x30}
      - {series: 'locus_device_up{device="backup",instance="a"}', values: 1x30}
      - {series: 'locus_device_up{device="alone",instance="a"}', values: 0x30}
      - {series: 'locus_bond_member_in_use{device="cut",bond="bond0",instance="a"}', values: 0x30}
      - {series: 'locus_bond_member_in_use{device="backup",bond="bond0",instance="a"}', values: 0x30}
    alert_rule_test:
      - alertname: LocusBondMemberDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning", device: "cut"}
            exp_annotations: {summary: "a has lost the link of cut, a member of a bond"}
  - interval: 1m
    input_series:
      - {series: 'locus_unregistered_prefixes{server="192.0.2.100",instance="a"}', values: 1x30}
      - {series: 'locus_unregistered_prefixes{server="192.0.2.100",instance="b"}', values: 0x30}
    alert_rule_test:
      - alertname: LocusUnregistered
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "critical", server: "192.0.2.100"}
            exp_annotations: {summary: "192.0.2.100 does not acknowledge prefixes of a"}
  - interval: 1m
    input_series:
      - {series: 'locus_service_up{service="scrubber",instance="a"}', values: 0x30}
      - {series: 'locus_service_up{service="scrubber",instance="b"}', values: 1x30}
    alert_rule_test:
      - alertname: LocusServiceDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "critical", service: "scrubber"}
            exp_annotations: {summary: "scrubber fails the checks of a"}
  - interval: 1m
    input_series:
      - {series: 'locus_drops_total{reason="no_route",instance="a"}', values: 0+1200x30}
      - {series: 'locus_drops_total{reason="no_route",instance="b"}', values: 0+300x30}
      - {series: 'locus_drops_total{reason="other_station",instance="a"}', values: 0x30}
      - {series: 'locus_drops_total{reason="other_station",instance="b"}', values: 0+9000x30}
      - {series: 'locus_interface_rx_packets_total{instance="a"}', values: 0+60000x30}
      - {series: 'locus_interface_rx_packets_total{instance="b"}', values: 0+60000x30}
    alert_rule_test:
      - alertname: LocusDropping
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning"}
            exp_annotations: {summary: "a drops over 1% of its packets; see `locus show drops`"}
  - interval: 1m
    input_series:
      - {series: 'locus_device_rx_missed_total{device="nic",instance="a"}', values: 0+600x30}
      - {series: 'locus_device_rx_missed_total{device="nic",instance="b"}', values: 7x30}
      - {series: 'locus_device_rx_errors_total{device="nic",instance="a"}', values: 0x30}
      - {series: 'locus_device_rx_errors_total{device="nic",instance="b"}', values: 0+6x30}
    alert_rule_test:
      - alertname: LocusDeviceLosing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning", device: "nic"}
            exp_annotations: {summary: "nic of a loses frames before a worker sees them"}
  - interval: 1m
    input_series:
      - {series: 'locus_worker_busy_seconds_total{worker="1",instance="a"}', values: 0+57x30}
      - {series: 'locus_worker_busy_seconds_total{worker="1",instance="b"}', values: 0+48x30}
    alert_rule_test:
      - alertname: LocusWorkerBusy
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning", worker: "1"}
            exp_annotations: {summary: "The worker on core 1 of a is hardly ever idle"}
  - interval: 1m
    input_series:
      - {series: 'locus_mempool_buffers_in_use{instance="a"}', values: 950x30}
      - {series: 'locus_mempool_buffers_in_use{instance="b"}', values: 500x30}
      - {series: 'locus_mempool_buffers{instance="a"}', values: 1000x30}
      - {series: 'locus_mempool_buffers{instance="b"}', values: 1000x30}
    alert_rule_test:
      - alertname: LocusBuffersLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning"}
            exp_annotations: {summary: "a is short of buffers; raise `dpdk.mbufs`"}
  - interval: 1m
    input_series:
      - {series: 'locus_locators{state="down",instance="a"}', values: 2x30}
      - {series: 'locus_locators{state="down",instance="b"}', values: 0x17 1x12}
    alert_rule_test:
      - alertname: LocusLocatorDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning", state: "down"}
            exp_annotations: {summary: "a cannot reach some locators; see `locus show locators`"}
  - interval: 1m
    input_series:
      - {series: 'locus_unreachable_prefixes{instance="a"}', values: 2x30}
      - {series: 'locus_unreachable_prefixes{instance="b"}', values: 0x19 1 0x10}
      - {series: 'locus_silent_neighbors{instance="a"}', values: 0x17 1x12}
      - {series: 'locus_silent_neighbors{instance="b"}', values: 1x30}
    alert_rule_test:
      - alertname: LocusSiteUnreachable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning"}
            exp_annotations: {summary: "a has lost the way to some of its own prefixes; see `locus show database`"}
      - alertname: LocusNextHopSilent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "b", severity: "warning"}
            exp_annotations: {summary: "A next hop of b does not answer; see `locus show neighbors`"}
  - interval: 1m
    input_series:
      - {series: 'locus_address_conflicts_total{interface="site",instance="a"}', values: 0+6x30}
      - {series: 'locus_address_conflicts_total{interface="site",instance="b"}', values: 0x18 3x11}
    alert_rule_test:
      - alertname: LocusAddressConflict
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "critical", interface: "site"}
            exp_annotations: {summary: "Another station on site has an address of a; the log names it"}
  - interval: 1m
    input_series:
      - {series: 'locus_map_requests_total{instance="a"}', values: 0+60x30}
      - {series: 'locus_map_requests_total{instance="b"}', values: 0+60x30}
      - {series: 'locus_map_resolution_seconds_count{instance="a"}', values: 0+6x30}
      - {series: 'locus_map_resolution_seconds_count{instance="b"}', values: 0+55x30}
    alert_rule_test:
      - alertname: LocusResolutionFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning"}
            exp_annotations: {summary: "Most Map-Requests of a go unanswered"}
  - interval: 1m
    input_series:
      - {series: 'locus_stale_itrs{instance="a"}', values: 1x30}
      - {series: 'locus_stale_itrs{instance="b"}', values: 0x15 1x14}
    alert_rule_test:
      - alertname: LocusStaleRouters
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning"}
            exp_annotations: {summary: "Routers keep to old versions of the mappings of a"}
  - interval: 1m
    input_series:
      - {series: 'locus_last_reload_successful{instance="a"}', values: 0x30}
      - {series: 'locus_last_reload_successful{instance="b"}', values: 0x10 1x19}
    alert_rule_test:
      - alertname: LocusReloadRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: "a", severity: "warning"}
            exp_annotations: {summary: "a has refused its configuration file"}
