# Alerts for Locus routers that are scraped by a job named `locus`.
groups:
  - name: locus
    rules:
      - alert: LocusDown
        expr: up{job="locus"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
      - alert: LocusLinkDown
        expr: locus_interface_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost the link of {{ $labels.interface }}"
      - alert: LocusBondMemberDown
        expr: locus_device_up == 0 and on (instance, device) locus_bond_member_in_use
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the link of {{ $labels.device }}, a member of a bond"
      - alert: LocusUnregistered
        expr: locus_unregistered_prefixes > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.server }} does not acknowledge prefixes of {{ $labels.instance }}"
      - alert: LocusServiceDown
        expr: locus_service_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} fails the checks of {{ $labels.instance }}"
      - alert: LocusDropping
        # Frames that were never meant for the router do not count.
        expr: >
          sum by (instance) (rate(locus_drops_total{reason!~"other_station|unknown_ether_type|unknown_vlan"}[5m]))
          > clamp_min(0.01 * sum by (instance) (rate(locus_interface_rx_packets_total[5m])), 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops over 1% of its packets; see `locus show drops`"
      - alert: LocusDeviceLosing
        expr: rate(locus_device_rx_missed_total[5m]) + rate(locus_device_rx_errors_total[5m]) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} of {{ $labels.instance }} loses frames before a worker sees them"
      - alert: LocusWorkerBusy
        expr: rate(locus_worker_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The worker on core {{ $labels.worker }} of {{ $labels.instance }} is hardly ever idle"
      - alert: LocusBuffersLow
        expr: locus_mempool_buffers_in_use / locus_mempool_buffers > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is short of buffers; raise `dpdk.mbufs`"
      - alert: LocusLocatorDown
        expr: locus_locators{state="down"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach some locators; see `locus show locators`"
      - alert: LocusSiteUnreachable
        expr: locus_unreachable_prefixes > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has lost the way to some of its own prefixes; see `locus show database`"
      - alert: LocusNextHopSilent
        expr: locus_silent_neighbors > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A next hop of {{ $labels.instance }} does not answer; see `locus show neighbors`"
      - alert: LocusAddressConflict
        # The count rises every 30 seconds while a conflict lasts. A handover by VRRP is over sooner.
        expr: increase(locus_address_conflicts_total[3m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Another station on {{ $labels.interface }} has an address of {{ $labels.instance }}; the log names it"
      - alert: LocusResolutionFailing
        expr: >
          rate(locus_map_resolution_seconds_count[5m]) < 0.5 * rate(locus_map_requests_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most Map-Requests of {{ $labels.instance }} go unanswered"
      - alert: LocusStaleRouters
        expr: locus_stale_itrs > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Routers keep to old versions of the mappings of {{ $labels.instance }}"
      - alert: LocusReloadRefused
        expr: locus_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has refused its configuration file"
