apiVersion: 1
providers:
  - { name: Trunkline, type: file, options: { path: /etc/dashboards } }
