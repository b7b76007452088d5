# Envoy in front of semiflex apps. Run `semiflex run --xds-address 127.0.0.1:18000`, `envoy -c envoy.yaml`, and
#   curl -H 'x-semiflex-app: default/shop' http://127.0.0.1:10000/
# Every app with `spec.traffic` arrives as the cluster NAMESPACE/NAME. Only the routes are yours to write.
node: {id: envoy, cluster: envoy}

admin:
  address: {socket_address: {address: 127.0.0.1, port_value: 9901}}

dynamic_resources:
  ads_config:
    api_type: GRPC
    transport_api_version: V3
    set_node_on_first_message_only: true
    grpc_services:
      - envoy_grpc:
          cluster_name: semiflex
          # Without this, Envoy waits up to 30 s between attempts to reconnect.
          retry_policy: {retry_back_off: {base_interval: 0.1s, max_interval: 1s}}
  cds_config:
    ads: {}
    resource_api_version: V3
    # Envoy is not ready until the operator has answered, however long that takes.
    initial_fetch_timeout: 0s

static_resources:
  listeners:
    - name: http
      address: {socket_address: {address: 127.0.0.1, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: http
                http_filters:
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                route_config:
                  # The clusters arrive after the routes.
                  validate_clusters: false
                  virtual_hosts:
                    - name: shop
                      domains: [shop.example.com]
                      routes:
                        - match: {prefix: /}
                          route: {cluster: default/shop}
                    # This lets a client reach any app. Remove it before the listener faces the public.
                    - name: any-app
                      domains: ["*"]
                      routes:
                        - match:
                            prefix: /
                            headers: [{name: x-semiflex-app, string_match: {contains: /}}]
                          route: {cluster_header: x-semiflex-app}

  clusters:
    - name: semiflex
      # In a cluster, the address is the name of the operator's Service.
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      connect_timeout: 1s
      load_assignment:
        cluster_name: semiflex
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 18000}}}
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              # Finds an operator that vanished without closing the connection.
              connection_keepalive: {interval: 5s, timeout: 5s}
