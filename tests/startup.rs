//! Processes find each other, in whatever order they start.

use futures_util::future::join_all;
use trunkline_client::api::Outcome;

use crate::rig::*;

#[tokio::test]
async fn any_order_of_starting_becomes_ready_unaided() {
    join_all(["srn", "snr", "rsn", "rns", "nsr", "nrs"].map(async |order| {
        let mut cluster = Cluster::of(2, 2);
        for part in order.chars() {
            let servers: Vec<&mut Server> = match part {
                'r' => cluster.routers.iter_mut().map(|router| &mut **router).collect(),
                'n' => cluster.nodes.iter_mut().map(|node| &mut **node).collect(),
                _ => {
                    cluster.redis.start().await;
                    continue;
                }
            };
            for server in servers {
                server.start();
                until(async || server.get("/healthz").await == Some((200, "ok\n".into()))).await;
            }
        }
        cluster.linked().await;
        let (mut client, device) = cluster.nodes[1].enrol().await;
        assert_eq!(cluster.routers[0].api().send(&device.address(), order).await, Outcome::Sent);
        assert_eq!(client.text().await, format!("INC:shop:{order}"));
    }))
    .await;
}

#[tokio::test]
async fn a_node_with_the_wrong_cluster_secret_gets_no_link_and_says_why() {
    let cluster = Cluster::of(1, 0).start().await;
    let mut node = Node::new(&cluster.redis.url(), [cluster.routers[0].link]);
    node.env("TRUNKLINE_CLUSTER_SECRET", "another cluster's").start();
    node.logs("TRUNKLINE_CLUSTER_SECRET is not this router's").await;
    node.unready("no inbound relay").await;
    let mut health = trunkline();
    assert!(
        !health
            .args(["health", "--admin-listen", &loopback(node.admin)])
            .start()
            .exit()
            .await
            .success()
    );
    assert!(health.log().contains("no inbound relay"));
    assert!(
        trunkline()
            .args(["health", "--admin-listen", &loopback(cluster.routers[0].admin)])
            .start()
            .exit()
            .await
            .success()
    );
    assert_eq!(cluster.routers[0].metric("router_links").await, 0);
}

#[tokio::test]
async fn a_router_reached_by_two_names_is_linked_once() {
    let mut cluster = Cluster::of(1, 1);
    cluster.nodes[0].args(["--router", &format!("localhost:{}", cluster.routers[0].link)]);
    let cluster = cluster.start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    assert_eq!(api.send(ABSENT, "").await, Outcome::Offline);
    assert_eq!(api.send(&device.address(), "x").await, Outcome::Sent);
    assert_eq!(client.text().await, "INC:shop:x");
    assert_eq!(cluster.routers[0].log().matches("a node has linked").count(), 1);
}

#[tokio::test]
async fn data_of_another_layout_is_left_alone() {
    let mut cluster = Cluster::of(1, 0);
    cluster.redis.start().await;
    cluster.redis.query::<()>(&["SET", "tl:{cluster}:layout", "99"]).await;
    cluster.routers[0].start();
    cluster.routers[0].logs("layout 99").await;
    cluster.routers[0].unready("store").await;
    assert_eq!(cluster.redis.query::<usize>(&["DBSIZE"]).await, 1);
}

#[tokio::test]
async fn a_router_is_scheduled_as_a_batch_job_unless_the_operator_has_had_a_say() {
    let cluster = Cluster::of(1, 1).start().await;
    let (usual, batch) = (only(cluster.nodes[0].policies()), "3".to_owned());
    let is_untouched = usual == "0" && rustix::process::getpriority_process(None) == Ok(0);
    assert_eq!(only(cluster.routers[0].policies()), if is_untouched { batch } else { usual });
}
