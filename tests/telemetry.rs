//! Traces, metrics and logs, and the monitoring files that depend on them.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use opentelemetry_proto::tonic::collector::trace::v1::trace_service_server::{
    TraceService, TraceServiceServer,
};
use opentelemetry_proto::tonic::collector::trace::v1::{
    ExportTraceServiceRequest, ExportTraceServiceResponse,
};
use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use tonic::{Request, Response, Status};
use trunkline_client::api::event::Kind;
use trunkline_client::api::{Event, SendRequest};

use crate::rig::*;

/// Each span, with a description of the process that sent it.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<(String, Span)>>>);

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        for batch in request.into_inner().resource_spans {
            let process = format!("{:?}", batch.resource);
            self.0.lock().extend(
                batch
                    .scope_spans
                    .into_iter()
                    .flat_map(|scope| scope.spans)
                    .map(|span| (process.clone(), span)),
            );
        }
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}

impl Collector {
    /// With a cluster that exports to it.
    async fn start(ratio: &str) -> (Self, Cluster) {
        let (collector, address) = (Self::default(), loopback(free_port()));
        tokio::spawn(
            tonic::transport::Server::builder()
                .serve(address.parse().unwrap(), TraceServiceServer::new(collector.clone())),
        );
        let cluster = Cluster::of(1, 1)
            .with("TRUNKLINE_OTLP_ENDPOINT", &format!("http://{address}"))
            .with("TRUNKLINE_TRACE_RATIO", ratio);
        (collector, cluster.start().await)
    }

    /// Waits for a span, and checks which process made it.
    async fn child(&self, parent_id: &[u8], name: &str, process: &str) -> Span {
        let find = || {
            self.0
                .lock()
                .iter()
                .find(|(_, span)| span.parent_span_id == parent_id && span.name == name)
                .cloned()
        };
        until(async || find().is_some()).await;
        let (made_by, span) = find().unwrap();
        assert!(made_by.contains(process), "{name} is from {made_by}");
        span
    }
}

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";

async fn send_traced(api: &Api, send: SendRequest, flags: &str) {
    let mut request = Request::new(send);
    request
        .metadata_mut()
        .insert("traceparent", format!("00-{TRACE}-{CALLER}-{flags}").parse().unwrap());
    api.relay().send(request).await.unwrap();
}

fn traceparent(event: &Event) -> Option<&str> {
    let Some(Kind::Message(message)) = &event.kind else { panic!("{event:?}") };
    message.headers.get("traceparent").map(String::as_str)
}

#[tokio::test]
async fn one_trace_runs_from_the_caller_to_the_socket_and_back_to_the_consumer() {
    for is_stored in [false, true] {
        let (collector, mut cluster) = Collector::start("0").await;
        let (api, (mut client, device)) =
            (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
        let mut consumer = api.consume("shop", 0).await;
        let mut events = Vec::new();
        for flags in ["00", "01"] {
            let send = stored(&device.address(), flags, HOUR);
            send_traced(&api, SendRequest { ttl: send.ttl.filter(|_| is_stored), ..send }, flags)
                .await;
            assert_eq!(client.text().await, format!("INC:shop:{flags}"));
            client.send("OUT:shop:1:answer").await;
            events.push(soon(consumer.next()).await.unwrap());
            consumer.accept(events.last().unwrap()).await.unwrap();
        }

        let send = collector.child(&hex::decode(CALLER).unwrap(), "send", "trunkline-router").await;
        let write = collector.child(&send.span_id, "write", "trunkline-node").await;
        let post = collector.child(&write.span_id, "post", "trunkline-node").await;
        collector.child(&post.span_id, "spool", "trunkline-router").await;
        let consume = collector.child(&post.span_id, "consume", "trunkline-router").await;
        let expected = format!("00-{TRACE}-{}-01", hex::encode(consume.span_id));
        assert_eq!([traceparent(&events[0]), traceparent(&events[1])], [None, Some(&*expected)]);

        drop((client, consumer));
        tokio::join!(cluster.nodes[0].terminate().exit(), cluster.routers[0].terminate().exit());
        let traces: Vec<_> =
            collector.0.lock().iter().map(|(_, span)| hex::encode(&span.trace_id)).collect();
        assert_eq!(traces, [TRACE; 5], "the unsampled message made no span");
    }
}

#[tokio::test]
async fn a_clients_message_can_begin_a_trace() {
    let (collector, cluster) = Collector::start("1").await;
    let mut consumer = cluster.routers[0].api().consume("shop", 0).await;
    cluster.nodes[0].v2(None).await.0.ask("OUT:shop:1:x").await;
    let event = soon(consumer.next()).await.unwrap();
    let post = collector.child(&[], "post", "trunkline-node").await;
    assert!(traceparent(&event).unwrap().contains(&hex::encode(post.trace_id)));
}

async fn promtool(arguments: &str, input: &str) {
    let mut shell = Process::new("sh");
    let status = shell
        .write("input", input)
        .args(["-c", &format!("promtool {arguments} <input")])
        .start()
        .exit()
        .await;
    assert!(status.success(), "promtool {arguments}: {}", shell.log());
}

#[tokio::test]
async fn promtool_accepts_the_metrics_and_every_one_that_is_charted_or_alerted_on_exists() {
    let (mut cluster, mut certs) = (Cluster::of(1, 1), trunkline());
    certs.args(["certs", "."]).start().exit().await;
    cluster.nodes[0].args(["--tls-listen", &loopback(free_port())]);
    cluster.nodes[0].args([
        "--tls-cert".into(),
        certs.home().join("server.pem"),
        "--tls-key".into(),
        certs.home().join("server.key"),
    ]);
    let cluster = cluster.start().await;
    let (mut client, _) = cluster.nodes[0].v2(None).await;
    client.ask("OUT:shop:1:x").await;
    cluster.routers[0].api().outcome(stored(ABSENT, "m", HOUR)).await;
    cluster.routers[0].metric_reaches("router_spool_events{service=\"shop\"}", 1).await;
    assert_eq!(cluster.routers[0].metric("router_mailbox_depth_messages_count").await, 1);

    let mut served = String::new();
    for server in [&*cluster.routers[0], &*cluster.nodes[0]] {
        let (_, text) = server.get("/metrics").await.unwrap();
        promtool("check metrics", &text).await;
        served += &text;
    }
    assert!(!served.contains("device://"), "no label is a client's");
    promtool(
        &format!("check config {}", project("deploy/prometheus/prometheus.yml").display()),
        "",
    )
    .await;

    let [alerts, dashboard] = ["deploy/prometheus/alerts.yml", "deploy/grafana/trunkline.json"]
        .map(|file| fs::read_to_string(project(file)).unwrap());
    let panels = serde_json::from_str::<serde_json::Value>(&dashboard).unwrap()["panels"].take();
    let queries =
        panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = queries
        .map(|query| serde_json::json!({ "alert": "Panel", "expr": query["expr"] }))
        .collect();
    promtool(
        "check rules --lint=none input",
        &serde_json::json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string(),
    )
    .await;

    let words = |text: &str| -> BTreeSet<_> {
        text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .filter(|word| word.starts_with("trunkline_"))
            .map(str::to_owned)
            .collect()
    };
    let series: Vec<_> = served.lines().filter(|line| !line.starts_with('#')).collect();
    let (named, existing) = (words(&(alerts.clone() + &dashboard)), words(&series.join("\n")));
    assert!(named.len() > 20 && named.is_subset(&existing), "{:?}", named.difference(&existing));

    let manual = fs::read_to_string(project("docs/operating.md")).unwrap();
    for alert in alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(manual.contains(alert), "{alert} is not explained");
    }
}

#[tokio::test]
async fn logs_can_be_json() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_LOG_FORMAT", "json").start().await;
    let log = cluster.nodes[0].log();
    let lines: Vec<serde_json::Value> =
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "node listening"
        && line["level"] == "INFO"
        && line["clients"].is_string()));
}
