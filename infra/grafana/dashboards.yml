apiVersion: 1
providers:
  - {name: olsen, type: file, options: {path: /etc/grafana/dashboards}}
