# promtool test rules alerts.test.yml
# Each case lists every alert that fires, so it also shows that the others keep quiet.
rule_files: [alerts.yml]
evaluation_interval: 30s
tests:
  - name: a healthy pair, whose standby has stale gauges
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel", pair="true"}', values: 1x20 }
      - { series: 'up{site="s", instance="b", job="gridkeel", pair="true"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="b"}', values: 0x20 }
      - { series: 'gridkeel_mode{site="s", instance="a", mode="automatic"}', values: 1x20 }
      - { series: 'gridkeel_mode{site="s", instance="b", mode="automatic"}', values: 1x20 }
      - { series: 'gridkeel_last_applied_timestamp_seconds{site="s", instance="a"}', values: 0+60x20 }
      - { series: 'gridkeel_last_applied_timestamp_seconds{site="s", instance="b"}', values: 0x20 }
      - { series: 'gridkeel_devices_faulted{site="s", instance="b"}', values: 1x20 }
      - { series: 'gridkeel_alarms_unacknowledged{site="s", instance="b"}', values: 1x20 }
      - { series: 'gridkeel_cycle_age_seconds{site="s", instance="b"}', values: 0+60x20 }
    promql_expr_test:
      - eval_time: 20m
        expr: &firing count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: []

  - name: no targets
    interval: 1m
    input_series: []
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelNotScraped"}', value: 1 }

  - name: a site's pods are gone
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1 1 stale }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1 1 stale }
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelNoLeader"}', value: 1 }

  - name: the standby takes over and stays alone
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel", pair="true"}', values: 1 1 0x18 }
      - { series: 'up{site="s", instance="b", job="gridkeel", pair="true"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1 1 stale }
      - { series: 'gridkeel_leading{site="s", instance="b"}', values: 0 0 1x18 }
    promql_expr_test:
      - eval_time: 4m
        expr: *firing
        exp_samples: []
      - eval_time: 8m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelNoStandby"}', value: 1 }

  - name: two leaders
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="b"}', values: 0 1x19 }
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelTwoLeaders"}', value: 1 }

  - name: a stalled loop
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_cycle_age_seconds{site="s", instance="a"}', values: 0+60x20 }
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelStalled"}', value: 1 }

  - name: nothing is applied, in hold and then in automatic
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_mode{site="s", instance="a", mode="automatic"}', values: 0x9 1x10 }
      - { series: 'gridkeel_last_applied_timestamp_seconds{site="s", instance="a"}', values: 0x20 }
    promql_expr_test:
      - eval_time: 9m
        expr: *firing
        exp_samples: []
      - eval_time: 12m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelNotApplying"}', value: 1 }

  - name: the first unconfirmed write, and a later one
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_cycles_total{site="s", instance="a", write="unconfirmed"}', values: _ _ 1x14 2x3 }
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelWriteUnconfirmed"}', value: 1 }
      - eval_time: 15m
        expr: *firing
        exp_samples: []
      - eval_time: 18m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelWriteUnconfirmed"}', value: 1 }

  - name: the database is lost
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1 1 0x18 }
      - { series: 'gridkeel_store_failing{site="s", instance="a"}', values: 0 0 1x18 }
    promql_expr_test:
      - eval_time: 1m
        expr: *firing
        exp_samples: []
      - eval_time: 3m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelNoLeader"}', value: 1 }
          - { labels: '{alertname="GridkeelStoreFailing"}', value: 1 }

  - name: a silent device that nobody attends to
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_devices_faulted{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_alarms_unacknowledged{site="s", instance="a"}', values: 1x20 }
    promql_expr_test:
      - eval_time: 2m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelDevicesUnread"}', value: 1 }
      - eval_time: 16m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelDevicesUnread"}', value: 1 }
          - { labels: '{alertname="GridkeelAlarmsWaiting"}', value: 1 }

  - name: the solver dies once, and then often
    interval: 1m
    input_series:
      - { series: 'up{site="s", instance="a", job="gridkeel"}', values: 1x20 }
      - { series: 'gridkeel_leading{site="s", instance="a"}', values: 1x20 }
      - { series: 'gridkeel_solver_replacements{site="s", instance="a"}', values: 0 1x8 2+1x10 }
    promql_expr_test:
      - eval_time: 9m
        expr: *firing
        exp_samples: []
      - eval_time: 13m
        expr: *firing
        exp_samples:
          - { labels: '{alertname="GridkeelSolverRestarting"}', value: 1 }
