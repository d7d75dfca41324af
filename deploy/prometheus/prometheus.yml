global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: router
    dns_sd_configs:
      - { names: [router], type: A, port: 9090, refresh_interval: 10s }
  - job_name: connection-node
    dns_sd_configs:
      - { names: [connection-node], type: A, port: 9090, refresh_interval: 10s }
