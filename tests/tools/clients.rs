//! The Rust and JavaScript clients against real servers. Each has its own tests of the rarer frames.

use std::time::Duration;

use tempfile::TempDir;
use trunkline_client::api::{Outcome, Verdict, event::Kind};
use trunkline_client::{Device, DeviceOptions, Incoming};

use super::{channel_url, finish, node_js};
use crate::rig::{Cluster, DEVICE_SECRET, HOUR, body, message, project, soon, stored};

async fn cluster() -> Cluster {
    Cluster::of(1, 1).with("TRUNKLINE_ALLOW", "device://*->topic://news").start().await
}

/// The next thing that is not about the connection.
async fn news(device: &mut Device) -> Incoming {
    loop {
        match soon(device.receive()).await.unwrap() {
            Incoming::Disconnected { .. }
            | Incoming::Reconnected { .. }
            | Incoming::Subscribed { .. } => {}
            other => return other,
        }
    }
}

#[tokio::test]
async fn the_rust_device_loses_nothing_when_its_node_dies() {
    let mut cluster = cluster().await;
    let (api, url) = (cluster.routers[0].api(), channel_url(cluster.nodes[0].port));
    let mut device = Device::connect(
        &url,
        DeviceOptions { retry_pause: Duration::from_millis(20), ..Default::default() },
    )
    .await
    .unwrap();
    let address = device.address().to_owned();
    device.subscribe("news").await.unwrap();
    assert_eq!(soon(device.receive()).await, Ok(Incoming::Subscribed { topic: "news".into() }));

    cluster.nodes[0].kill();
    let order = tokio::spawn(device.send("shop", "order"));
    api.send("topic://news", "meanwhile").await;
    assert_eq!(api.outcome(stored(&address, "kept", HOUR)).await, Outcome::Stored);
    cluster.nodes[0].start();

    let heard = [news(&mut device).await, news(&mut device).await];
    assert!(
        heard.contains(&Incoming::Message {
            service: "shop".into(),
            id: "kept".into(),
            body: "kept".into()
        }),
        "{heard:?}"
    );
    assert!(
        heard.contains(&Incoming::Publication {
            topic: "news".into(),
            service: "shop".into(),
            body: "meanwhile".into()
        }),
        "{heard:?}"
    );
    assert_eq!((soon(order).await.unwrap(), device.address()), (Ok(()), address.as_str()));
    assert_eq!(body(&soon(api.consume("shop", 1).await.next()).await.unwrap()), "order");
}

#[tokio::test]
async fn the_rust_device_keeps_its_id_and_tells_its_services_of_a_new_one() {
    let (mut cluster, folder) = (cluster().await, TempDir::new().unwrap());
    let (api, url) = (cluster.routers[0].api(), channel_url(cluster.nodes[0].port));
    let options = DeviceOptions {
        store: Some(folder.path().join("device.json")),
        services: vec!["shop".into()],
        ..Default::default()
    };
    let connect = async || Device::connect(&url, options.clone()).await.unwrap();
    let first = connect().await.address().to_owned();
    assert_eq!(connect().await.address(), first);

    cluster.nodes[0]
        .kill()
        .env("TRUNKLINE_DEVICE_SECRET", "new")
        .env("TRUNKLINE_DEVICE_SECRET_PREVIOUS", DEVICE_SECRET)
        .start();
    let (mut device, mut shop) = (connect().await, api.consume("shop", 1).await);
    let event = soon(shop.next()).await.unwrap();
    assert!(
        matches!(event.kind, Some(Kind::DeviceChange(_)))
            && event.client == device.address()
            && event.client != first
    );
    shop.settle(&event, Verdict::Accept, "").await.unwrap();
    assert_eq!(
        news(&mut device).await,
        Incoming::IdChanged { service: "shop".into(), accepted: true }
    );
}

#[tokio::test]
async fn the_javascript_client_loses_nothing_when_its_node_dies() {
    let (mut cluster, mut device) = (cluster().await, node_js());
    let api = cluster.routers[0].api();
    device
        .args([project("tests/tools/device.mjs")])
        .args([channel_url(cluster.nodes[0].port)])
        .start()
        .logs("open")
        .await;
    let mut shop = api.consume("shop", 1).await;
    let address = soon(shop.next()).await.unwrap().client;
    assert_eq!(api.call(&address, message("", "quietly")).await.unwrap().body, "QUIETLY");
    api.send("topic://news", "before").await;
    device.logs("news before").await;

    cluster.nodes[0].kill();
    api.send("topic://news", "meanwhile").await;
    assert_eq!(api.outcome(stored(&address, "kept", HOUR)).await, Outcome::Stored);
    cluster.nodes[0].start();
    device.logs("news meanwhile").await;
    device.logs("message kept").await;
    assert_eq!(device.log().matches("news before").count(), 1);
}

#[tokio::test]
async fn the_javascript_clients_own_tests_pass() {
    finish(node_js().args(["--test"]).args([project("clients/js/test/channel.test.js")]), 0).await;
}
