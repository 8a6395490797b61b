# Prometheus alert rules for the output of `twillfs metrics`. See docs/metrics.md.
groups:
  - name: twillfs
    rules:
      - alert: TwillfsDamaged
        expr: twillfs_state{state="damaged"} == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.mountpoint }} has unreadable data"
          description: "twillfs status {{ $labels.mountpoint }} lists the files."

      - alert: TwillfsNoToleranceLeft
        expr: twillfs_tolerance == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.mountpoint }} loses data if one more member is lost"
          description: "twillfs status {{ $labels.mountpoint }} gives the command to run."

      - alert: TwillfsCommitsFailing
        expr: twillfs_commit_failing == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.mountpoint }} cannot store its changes"
          description: "They wait in memory. Bring members back or free some space, and do not reboot."

      # The first half notices one volume among several. The second has no time limit.
      - alert: TwillfsMetricsStale
        expr: >-
          (last_over_time(twillfs_tolerance[1d]) unless on (volume) twillfs_tolerance)
          or absent_over_time(twillfs_tolerance[1d])
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "No metrics come from {{ or $labels.mountpoint \"any twillfs volume\" }}"
          description: "The volume is not mounted, its daemon has died, or the exporter is down."

      - alert: TwillfsDegraded
        expr: twillfs_state{state="degraded"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.mountpoint }} is degraded"
          description: "All data is readable. twillfs status {{ $labels.mountpoint }} gives the command to run."

      - alert: TwillfsMemberErrorsRising
        expr: >-
          increase(twillfs_member_read_errors_total[1h])
          + increase(twillfs_member_write_errors_total[1h])
          + increase(twillfs_member_checksum_errors_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "Member {{ $labels.path }} of {{ $labels.mountpoint }} has had errors in the last hour"
          description: "Replace its disk if they keep coming."

      - alert: TwillfsLowSpace
        expr: twillfs_free_bytes / (twillfs_free_bytes + twillfs_used_bytes) < 0.05
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.mountpoint }} has {{ $value | humanizePercentage }} of its space left"
          description: "Delete files, or add a disk."

      # The timer scrubs monthly, and a scrub can take days.
      - alert: TwillfsScrubOverdue
        expr: time() - twillfs_last_scrub_timestamp_seconds > 40 * 86400
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.mountpoint }} has not been scrubbed in the last 40 days"
          description: "Run twillfs scrub {{ $labels.mountpoint }}, and check its timer."

      - alert: TwillfsJobWaiting
        expr: twillfs_job_waiting == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.kind }} job of {{ $labels.mountpoint }} is waiting"
          description: "twillfs status {{ $labels.mountpoint }} says for what."
