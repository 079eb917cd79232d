global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: gridkeel
    authorization:
      credentials_file: /run/gridkeel/prometheus.token
    static_configs:
      - targets: ["gridkeel:8000"]
        labels: { site: four-bus }
