# Scrape each instance in the job `gridkeel`, with a label `site`, and `pair: "true"` where there is a standby.
# The times suit a period_s of up to 30 s. A standby's gauges are stale, so most rules ask only the leader.
groups:
  - name: gridkeel
    rules:
      - alert: GridkeelNotScraped
        expr: absent(up{job="gridkeel"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Prometheus knows no instance of gridkeel.

      - alert: GridkeelNoLeader
        # It looks back a day, because pods that are gone leave no target behind.
        expr: group by (site) (last_over_time(up{job="gridkeel"}[1d])) unless on (site) gridkeel_leading == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: no instance is seen to lead. Check the service, its database and the scrape token."

      - alert: GridkeelTwoLeaders
        expr: sum by (site) (gridkeel_leading) > 1
        for: 1m # two scrapes can straddle a handover
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: two instances lead. Stop one, and give both the same database."

      - alert: GridkeelNoStandby
        expr: sum by (site) (up{job="gridkeel", pair="true"}) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: only one of the pair answers."

      - alert: GridkeelStalled
        expr: gridkeel_cycle_age_seconds > 60 and gridkeel_leading == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: no cycle has ended for over a minute."

      - alert: GridkeelNotApplying
        expr: >-
          time() - gridkeel_last_applied_timestamp_seconds > 60 and gridkeel_leading == 1
          and ignoring (mode) gridkeel_mode{mode="automatic"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: no dispatch is being applied. The latest cycle says why."

      - alert: GridkeelWriteUnconfirmed
        # A series begins at 1, so increase() alone would miss the first.
        expr: >-
          sum by (site) (
            increase(gridkeel_cycles_total{write="unconfirmed"}[10m]) > 0
            or (gridkeel_cycles_total{write="unconfirmed"} unless gridkeel_cycles_total offset 10m)
          )
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: a device did not confirm its settings."

      - alert: GridkeelStoreFailing
        expr: gridkeel_store_failing == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.site }}: an instance cannot use the history, and so cannot write to the plant."

      - alert: GridkeelDevicesUnread
        expr: gridkeel_devices_faulted > 0 and gridkeel_leading == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: some devices cannot be read."

      - alert: GridkeelSolverRestarting
        expr: increase(gridkeel_solver_replacements[15m]) > 2
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: the solver keeps hanging or dying. Check solve_deadline_s and the memory limit."

      - alert: GridkeelAlarmsWaiting
        expr: gridkeel_alarms_unacknowledged > 0 and gridkeel_leading == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }}: alarms wait for an operator."
