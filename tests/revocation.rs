//! `Disconnect` with `revoke`.

use trunkline_client::Code;
use trunkline_client::api::DisconnectRequest;

use crate::rig::*;

async fn revoke(api: &Api, target: &str) -> Result<u32, Code> {
    let request =
        DisconnectRequest { target: target.into(), reason: "stolen".into(), revoke: true };
    soon(api.relay().disconnect(request))
        .await
        .map(|response| response.into_inner().disconnected)
        .map_err(|status| status.code())
}

#[tokio::test]
async fn a_revocation_holds_on_every_node_after_restarts_and_through_a_rotation() {
    let mut cluster = Cluster::of(2, 2);
    cluster.redis.process.args(["--appendonly", "yes", "--appendfsync", "always"]);
    let mut cluster = cluster.start().await;
    let api = cluster.routers[0].api();
    let ((mut client, online), offline) =
        (cluster.nodes[0].enrol().await, cluster.nodes[0].absent_device().await);
    let innocent = cluster.nodes[0].absent_device().await;

    assert_eq!(
        [revoke(&api, &online.address()).await, revoke(&api, &offline.address()).await],
        [Ok(1), Ok(0)]
    );
    assert_eq!(revoke(&api, "device://*").await, Err(Code::InvalidArgument));
    assert_eq!(client.closed().await, (4201, "stolen".into()));

    for rotates in [false, true] {
        for node in &cluster.nodes {
            let mut client = node.greet().await;
            assert_eq!(
                [client.ask(&online.auth()).await, client.ask(&offline.auth()).await],
                ["AUTH:INVALID"; 2]
            );
            assert!(client.ask(&innocent.auth()).await.starts_with(if rotates {
                "AUTH:NEW"
            } else {
                "AUTH:SUCCESS"
            }));
        }
        cluster.redis.process.kill();
        cluster.redis.start().await;
        for node in &mut cluster.nodes {
            node.kill()
                .env("TRUNKLINE_DEVICE_SECRET", "newer")
                .env("TRUNKLINE_DEVICE_SECRET_PREVIOUS", DEVICE_SECRET)
                .start();
        }
        cluster.linked().await;
    }
}

#[tokio::test]
async fn a_login_that_races_its_revocation_does_not_survive() {
    let cluster = Cluster::of(2, 2).start().await;
    let api = cluster.routers[0].api();
    for round in 0..200 {
        let ((mut old, device), mut racer) =
            (cluster.nodes[round % 2].enrol().await, cluster.nodes[1].greet().await);
        let (auth, target) = (device.auth(), device.address());
        let (answer, revoked) = tokio::join!(racer.ask(&auth), revoke(&api, &target));
        assert!(revoked.is_ok());
        if answer == "AUTH:SUCCESS" {
            assert_eq!(racer.closed().await.0, 4201);
        }
        assert!([4200, 4201].contains(&old.closed().await.0));
    }
}

#[tokio::test]
async fn a_node_that_could_not_be_told_finds_out_by_itself() {
    let mut cluster = Cluster::of(1, 1);
    let proxies = cluster.proxy_links();
    let cluster = cluster.start().await;
    let (mut client, device) = cluster.nodes[0].enrol().await;
    proxies[0].black_hole();
    assert_eq!(revoke(&cluster.routers[0].api(), &device.address()).await, Err(Code::Unavailable));
    assert_eq!(client.closed().await.0, 4201);
}
