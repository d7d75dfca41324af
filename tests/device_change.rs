//! Rotating the device secret, and the DEVICECHANGE exchange that follows.

use trunkline_client::api::event::Kind;
use trunkline_client::api::{DeviceChange, Verdict};

use crate::rig::*;

struct Rotated {
    cluster: Cluster,
    client: Client,
    old: Device,
    new: Device,
}

impl Rotated {
    /// A device from before a rotation, logged in under its new id.
    async fn new() -> Self {
        let mut cluster = Cluster::of(2, 2).start().await;
        let (_, old) = cluster.nodes[0].enrol().await;
        for node in &mut cluster.nodes {
            node.kill()
                .env("TRUNKLINE_DEVICE_SECRET", "newer")
                .env("TRUNKLINE_DEVICE_SECRET_PREVIOUS", DEVICE_SECRET)
                .start();
        }
        cluster.linked().await;
        let mut client = cluster.nodes[0].greet().await;
        let new = Device::issued(&client.ask(&old.auth()).await);
        Self { cluster, client, old, new }
    }

    fn change(&self, service: &str) -> String {
        format!("DEVICECHANGE:{service}:{}:{}:{}", self.old.id, self.old.key, self.new.id)
    }
}

#[tokio::test]
async fn a_service_accepts_a_change_and_messages_flow_again() {
    let mut rotated = Rotated::new().await;
    let mut consumer = rotated.cluster.routers[0].api().consume("shop", 0).await;
    assert_ne!(rotated.old.id, rotated.new.id);

    let forged = rotated.change("SHOP").replace(&rotated.old.key, &rotated.new.key);
    assert_eq!(rotated.client.ask(&forged).await, "DEVICECHANGE:SHOP:INVALID");
    assert_eq!(rotated.client.ask(&rotated.change("Nowhere")).await, "DEVICECHANGE:Nowhere:NACK");
    let (mut bystander, _) = rotated.cluster.nodes[1].enrol().await;
    bystander.send(rotated.change("SHOP")).await;
    bystander.is_quiet().await;

    assert_eq!(rotated.client.ask(&rotated.change("SHOP")).await, "DEVICECHANGE:SHOP:ACK");
    assert_eq!(rotated.client.ask("OUT:shop:m1:too early").await, "OUT:shop:m1:NACK");
    let event = soon(consumer.next()).await.unwrap();
    let expected = Kind::DeviceChange(DeviceChange { old_address: rotated.old.address() });
    assert_eq!((&event.client, &event.kind), (&rotated.new.address(), &Some(expected)));

    consumer.accept(&event).await.unwrap();
    assert_eq!(rotated.client.text().await, format!("DEVICECHANGED:SHOP:{}", rotated.new.id));
    rotated.client.send("OUT:shop:m2:now").await;
    assert_eq!(body(&soon(consumer.next()).await.unwrap()), "now");
}

#[tokio::test]
async fn a_change_survives_reconnects_to_other_nodes() {
    let rotated = Rotated::new().await;
    let (nodes, api) = (&rotated.cluster.nodes, rotated.cluster.routers[1].api());
    let mut consumer = api.consume("shop", 0).await;
    assert_eq!(Device::issued(&nodes[1].greet().await.ask(&rotated.old.auth()).await), rotated.new);

    assert_eq!(
        nodes[0].log_in(&rotated.new).await.ask(&rotated.change("Shop")).await,
        "DEVICECHANGE:Shop:ACK"
    );
    assert_eq!(
        nodes[1].log_in(&rotated.new).await.ask("OUT:shop:m1:too early").await,
        "OUT:shop:m1:NACK"
    );

    until(async || api.present(&rotated.new.address()).await.is_empty()).await;
    let event = soon(consumer.next()).await.unwrap();
    consumer.accept(&event).await.unwrap();
    soon(consumer.close()).await.unwrap();

    let mut client = nodes[0].log_in(&rotated.new).await;
    assert_eq!(client.text().await, format!("DEVICECHANGED:Shop:{}", rotated.new.id));
    client.is_quiet().await;
    nodes[1].log_in(&rotated.new).await.is_quiet().await;
}

#[tokio::test]
async fn a_service_may_refuse_a_change() {
    let mut rotated = Rotated::new().await;
    let mut consumer = rotated.cluster.routers[0].api().consume("shop", 0).await;
    assert_eq!(rotated.client.ask(&rotated.change("shop")).await, "DEVICECHANGE:shop:ACK");
    let event = soon(consumer.next()).await.unwrap();
    consumer.settle(&event, Verdict::Refuse, "never heard of it").await.unwrap();
    assert_eq!(rotated.client.text().await, "DEVICECHANGE:shop:INVALID");
}

#[tokio::test]
async fn the_next_secret_is_accepted_but_issues_nothing() {
    let mut cluster = Cluster::of(1, 2);
    cluster.nodes[0].env("TRUNKLINE_DEVICE_SECRET_NEXT", "newer");
    cluster.nodes[1].env("TRUNKLINE_DEVICE_SECRET", "newer");
    let cluster = cluster.start().await;
    cluster.nodes[0].log_in(&cluster.nodes[1].enrol().await.1).await;
    let (_, device) = cluster.nodes[0].enrol().await;
    assert_eq!(cluster.nodes[1].greet().await.ask(&device.auth()).await, "AUTH:INVALID");
}
