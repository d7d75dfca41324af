//! The console and the demo in Chromium. `pages.py` works the page, and says when a server should die.

use std::time::Duration;

use tokio::time::sleep;

use super::{Dev, python};
use crate::matssocket::Socket;
use crate::rig::{
    ABSENT, API_KEY, Cluster, HOUR, JWT_SECRET, Process, loopback, project, request, stored, token,
};

fn browse(page: &str, admin: u16) -> Process {
    let mut browser = python("tests/tools/pages.py");
    browser
        .args([page, &format!("http://{}", loopback(admin)), API_KEY, MARKUP])
        .args([project("target/screenshots")])
        .start();
    browser
}

#[tokio::test]
async fn the_console_shows_the_cluster_as_text_and_sees_a_node_die() {
    let mut cluster = Cluster::of(1, 3).with("TRUNKLINE_JWT_SECRET", JWT_SECRET).start().await;
    let (api, mut clients) = (cluster.routers[0].api(), Vec::new());
    for node in [0, 0, 1, 1, 1, 2, 2] {
        clients.push(cluster.nodes[node].v2(None).await.0);
    }
    clients[0].ask("OUT:shop:1:order").await;
    let _marked = Socket::greet(&cluster.nodes[0], &token(MARKUP), None).await.welcomed().await;
    api.outcome(stored(ABSENT, MARKUP, HOUR)).await;
    let traffic = tokio::spawn(async move {
        loop {
            api.deliveries(request(&["device://*", ABSENT], "news")).await;
            sleep(Duration::from_millis(100)).await;
        }
    });

    let mut browser = browse("console", cluster.routers[0].admin);
    for step in ["signed in", "searched", "kill a node"] {
        browser.logs(step).await;
    }
    cluster.nodes[2].kill();
    browser.logs("kill the router").await;
    traffic.abort();
    cluster.routers[0].kill();
    browser.logs("start the router").await;
    cluster.routers[0].start();
    assert!(browser.exit().await.success());
}

#[tokio::test]
async fn two_tabs_of_the_demo_talk_before_and_after_its_node_dies() {
    let mut dev = Dev::start().await;
    let mut browser = browse("demo", dev.server.admin);
    for step in ["connected", "kill the node"] {
        browser.logs(step).await;
    }
    dev.server.kill();
    browser.logs("start the node").await;
    dev.server.start();
    assert!(browser.exit().await.success());
}

const MARKUP: &str = "<img src=x onerror=alert(1)>";
