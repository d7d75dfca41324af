//! The real `docker-compose.yml` on a real engine, audited by the fault suite's ledger.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic as freely as the test")]
#![allow(dead_code, unused_imports, reason = "it shares the rig, and needs only part of it")]

#[path = "../faults/ledger.rs"]
mod ledger;
mod project;
#[path = "../rig/mod.rs"]
mod rig;
#[path = "../faults/traffic.rs"]
mod traffic;

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::rustls::version::TLS13;
use trunkline_client::api::{ListPresenceRequest, Outcome, Presence};

use self::project::{Project, docker};
use self::rig::*;
use self::traffic::Traffic;

async fn enrol(port: u16) -> (Client, Device) {
    let mut enrolled = None;
    until(async || {
        let Ok(mut client) = Client::connect(port).await else { return false };
        client.ask("HELO:v1:600").await;
        let answer = client.ask("AUTH:").await;
        enrolled = (answer != "AUTH:RETRY").then(|| (client, Device::issued(&answer)));
        enrolled.is_some()
    })
    .await;
    enrolled.unwrap()
}

async fn presence(api: &Api) -> Vec<Presence> {
    api.relay()
        .list_presence(ListPresenceRequest::default())
        .await
        .map(|page| page.into_inner().clients)
        .unwrap_or_default()
}

async fn nodes_in_use(api: &Api) -> usize {
    presence(api).await.into_iter().map(|client| client.node).collect::<BTreeSet<_>>().len()
}

fn inspect(container: &str, field: &str) -> String {
    docker(&format!("inspect --format {{{{{field}}}}} {container}"))
}

async fn healthy(container: &str) {
    until(async || inspect(container, ".State.Health.Status") == "healthy").await;
}

async fn metric(project: &Project, container: &str, name: &str) -> u64 {
    let ip = inspect(
        container,
        &format!("(index .NetworkSettings.Networks \"{}\").IPAddress", project.network())
            .replace(' ', "\t"),
    );
    sum_of(&get(&format!("{ip}:9090"), "/metrics").await.unwrap_or_default().1, name)
}

/// Waits until the cluster has stored more mail and acknowledged more posts.
async fn carries_on(traffic: &Traffic) {
    let count = || {
        let ledger = traffic.ledger.lock();
        let stored = ledger
            .sends
            .iter()
            .filter(|sent| matches!(sent.told, Some((Outcome::Stored, _))))
            .count();
        (stored, ledger.posts.iter().filter(|posted| posted.acknowledged.is_some()).count())
    };
    let before = count();
    until(async || count().0 > before.0 + 200 && count().1 > before.1 + 50).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn it_scales_and_survives_faults_with_no_stored_message_lost() {
    let mut project = Project::new();
    project.env.push(("TRUNKLINE_SERVICE", "shop".into()));
    project.compose("up -d --scale connection-node=3");
    let (routers, balancer) =
        (project.containers("router"), only(project.containers("load-balancer")));
    let secret = |file: &str| docker(&format!("exec {} cat /secrets/{file}", routers[0]));
    let key = secret("api-key");
    let api = Api::new(project.grpc, Some(&key));
    assert_eq!(
        (routers.len(), key.len(), docker(&format!("exec {} id -u", routers[0]))),
        (2, 64, "10001".into())
    );
    assert_eq!(docker(&format!("port {}", only(project.containers("redis")))), "");

    println!("through the balancer");
    let (mut client, device) = enrol(project.websocket).await;
    until(async || api.relay().send(request(&[&device.address()], "hello")).await.is_ok()).await;
    assert_eq!(client.text().await, "INC:shop:hello");
    let gateway = docker(&format!(
        "inspect --format {{{{range\t.NetworkSettings.Networks}}}}{{{{.Gateway}}}}{{{{end}}}} {balancer}"
    ));
    assert_eq!(only(presence(&api).await).ip, gateway, "the client's address, not the balancer's");
    let tls = tls_client(&TLS13, &secret("tls/ca.pem"), None);
    until(async || {
        secure(TcpStream::connect(loopback(project.tls)).await.unwrap(), &tls).await.is_ok()
    })
    .await;
    until(async || {
        get(&loopback(project.admin), "/readyz").await.is_some_and(|(status, _)| status == 200)
    })
    .await;
    assert!(
        Api::new(project.grpc, Some("wrong")).relay().send(request(&[ABSENT], "")).await.is_err()
    );

    until(async || {
        let (mut lime, mut offer) =
            (TcpStream::connect(loopback(project.lime)).await.unwrap(), [0; 512]);
        let _ = lime.write_all(br#"{"state":"new"}"#).await;
        lime.read(&mut offer).await.is_ok()
            && String::from_utf8_lossy(&offer).contains(r#"["none","tls"]"#)
    })
    .await;

    let traffic = Traffic { ledger: Default::default(), quiet: Default::default(), seed: 1 };
    let (mut devices, mut senders, mut targets) = (JoinSet::new(), JoinSet::new(), Vec::new());
    for index in 0..20 {
        let (_, device) = enrol(project.websocket).await;
        targets.push(device.address());
        devices.spawn(traffic.clone().device(index, device, vec![project.websocket]));
    }
    for sender in 0..3 {
        senders.spawn(traffic.clone().sender(sender, targets.clone(), vec![api.clone()]));
    }
    let mut consumer = example("ledger-consumer");
    consumer.args([loopback(project.grpc)]).env("TRUNKLINE_API_KEY", &key).start();
    until(async || nodes_in_use(&api).await == 3).await;
    carries_on(&traffic).await;

    println!("scaling to 5 nodes and 3 routers");
    let started = |container: &String| inspect(container, ".State.StartedAt");
    let old: Vec<_> = project
        .containers("connection-node")
        .into_iter()
        .chain(routers.clone())
        .chain([balancer])
        .collect();
    let start_times: Vec<_> = old.iter().map(started).collect();
    project.compose("up -d --scale connection-node=5 --scale router=3");
    assert_eq!(old.iter().map(started).collect::<Vec<_>>(), start_times, "nothing was restarted");
    until(async || nodes_in_use(&api).await == 5).await;
    let new_router =
        project.containers("router").into_iter().find(|router| !routers.contains(router)).unwrap();
    until(async || metric(&project, &new_router, "router_links").await == 5).await;
    until(async || {
        metric(&project, &new_router, "router_outcomes_total{outcome=\"sent\"}").await > 0
    })
    .await;

    println!("killing one node, and cutting another off");
    let nodes = project.containers("connection-node");
    docker(&format!("kill {}", nodes[0]));
    carries_on(&traffic).await;
    docker(&format!("network disconnect {} {}", project.network(), nodes[1]));
    until(async || nodes_in_use(&api).await == 3).await;
    carries_on(&traffic).await;

    println!("restarting the routers in turn");
    for router in project.containers("router") {
        docker(&format!("restart -t 40 {router}"));
        healthy(&router).await;
        carries_on(&traffic).await;
    }

    traffic.quiet.cancel();
    senders.join_all().await;
    let audit = traffic.settle(&[&consumer], Instant::now() + HOUR, PATIENCE).await;
    println!("{audit}");
    assert!(audit.findings.is_empty() && devices.try_join_next().is_none());

    println!("stopping in good order, and starting again with a key of our own");
    let (mut client, device) = enrol(project.websocket).await;
    client.close().await;
    assert_eq!(api.outcome(stored(&device.address(), "kept", HOUR)).await, Outcome::Stored);
    drop((devices, consumer));
    docker(&format!("stop -t 40 {} {new_router}", nodes[2]));
    assert_eq!(
        [&nodes[2], &new_router].map(|container| inspect(container, ".State.ExitCode")),
        ["0", "0"],
        "signals reach the process"
    );
    project.compose("down");
    project.env.push(("TRUNKLINE_API_KEY", API_KEY.into()));
    project.compose("up -d");
    enrol(project.websocket).await;
    let mut client = Client::greet(project.websocket).await;
    until(async || client.ask(&device.auth()).await == "AUTH:SUCCESS").await;
    assert_eq!(client.text().await, "INC:shop:kept");
    let api = Api::new(project.grpc, Some(API_KEY));
    until(async || api.relay().send(request(&[ABSENT], "")).await.is_ok()).await;

    project.compose("down --volumes");
    assert_eq!(project.leftovers(), "");
}
