# Monitors what comes in under incoming/; the first job learns from what is there. Name your columns.
# The secret rpd-storage holds AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and rpd-notify, if you
# want messages, RPD_DASK_NOTIFY.
# No textfile collector reads metrics.prom on S3. To hear if the job stops, alarm on this, from
# kube-state-metrics:
#   time() - kube_cronjob_status_last_successful_time{cronjob="rpd-update"} > 26 * 3600
apiVersion: batch/v1
kind: CronJob
metadata:
  name: rpd-update
spec:
  schedule: "30 4 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      activeDeadlineSeconds: 21600  # With its retries. A job that hung would block every later one.
      backoffLimit: 4  # A retry resumes.
      podFailurePolicy:
        rules:
          - action: FailJob  # Bad input, a damaged store or an incident needs a person.
            onExitCodes: {operator: In, values: [2, 3, 4, 8]}
      template:
        metadata:
          labels: {app.kubernetes.io/name: rpd-update}
        spec:
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
          containers:
            - name: update
              image: rpd-dask:local
              args:
                - monitor
                - s3://my-bucket/run
                - s3://my-bucket/incoming/*.csv
                - --time=time
                - --id=meter
                - --value=kwh
                - --scheduler=tcp://rpd-scheduler:8786
              securityContext:
                allowPrivilegeEscalation: false
                capabilities:
                  drop: [ALL]
              envFrom:
                - secretRef: {name: rpd-storage}
                - secretRef: {name: rpd-notify, optional: true}
              resources:
                requests: {cpu: "1", memory: 2Gi}
