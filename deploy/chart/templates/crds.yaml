{{- /* Templates, because Helm never upgrades a chart's crds/ folder. files/crds is a generated copy of crds/. */}}
{{- if and .Values.sharedObjects .Values.crds }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $definition := $.Files.Get $path | fromYaml }}
{{- /* Deleting a CRD deletes every app, and with it every Deployment that an app made. */}}
{{- $_ := set $definition.metadata "annotations" (dict "helm.sh/resource-policy" "keep" "argocd.argoproj.io/sync-options" "Prune=false,Delete=false") }}
---
{{ toYaml $definition }}
{{- else }}
{{- fail "this copy of the chart has no files/crds. Apply crds/ with kubectl, and set crds=false." }}
{{- end }}
{{- end }}
