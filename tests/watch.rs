//! `WatchPresence`.

use std::collections::BTreeSet;
use std::time::Duration;

use tonic::transport::Endpoint;
use trunkline_client::Code;
use trunkline_client::api::WatchPresenceRequest;
use trunkline_client::api::relay_client::RelayClient;

use crate::rig::*;

#[tokio::test]
async fn a_snapshot_is_followed_by_the_changes_that_match() {
    let cluster = Cluster::of(2, 2).start().await;
    let api = cluster.routers[1].api();
    assert!(Watcher::start(&api, "").await.online.is_empty());
    let ((leaver, first), (_client, second)) =
        (cluster.nodes[0].enrol().await, cluster.nodes[1].enrol().await);
    let (mut all, mut one) =
        (Watcher::start(&api, "device://*").await, Watcher::start(&api, &first.address()).await);
    assert_eq!(
        (&all.online, &one.online),
        (&[first.address(), second.address()].into(), &[first.address()].into())
    );

    let (_client, third) = cluster.nodes[1].enrol().await;
    drop(leaver);
    assert_eq!(
        [all.next().await, all.next().await],
        [(third.address(), true), (first.address(), false)]
    );
    assert_eq!(one.next().await, (first.address(), false));
}

#[tokio::test]
async fn watchers_that_start_amid_churn_end_up_with_the_truth() {
    let cluster = Cluster::of(1, 2).start().await;
    let (api, mut clients) = (cluster.routers[0].api(), Vec::new());
    Watcher::start(&api, "").await;
    let churn = async {
        for number in 0..400 {
            clients.push(cluster.nodes[number % 2].enrol().await);
            if number % 3 > 0 {
                clients.swap_remove(number * 7 % clients.len());
            }
        }
    };
    let start_watchers = async {
        let mut watchers = Vec::new();
        for _ in 0..10 {
            watchers.push(Watcher::start(&api, "").await);
        }
        watchers
    };
    let ((), watchers) = tokio::join!(churn, start_watchers);
    let truth: BTreeSet<_> = clients.iter().map(|(_, device)| device.address()).collect();
    for mut watcher in watchers {
        while watcher.online != truth {
            watcher.next().await;
        }
    }
}

#[tokio::test]
async fn an_old_sockets_close_never_unregisters_its_successor() {
    let cluster = Cluster::of(2, 2).start().await;
    let (api, (mut current, device)) = (cluster.routers[0].api(), cluster.nodes[0].enrol().await);
    let mut watcher = Watcher::start(&api, "").await;
    for moves in 0..1000 {
        // Every other move stays on its node.
        let old =
            std::mem::replace(&mut current, cluster.nodes[moves / 2 % 2].log_in(&device).await);
        tokio::time::sleep(Duration::from_micros(moves as u64 * 37 % 1500)).await;
        drop(old);
        api.send(&device.address(), moves.to_string()).await;
        assert_eq!(current.text().await, format!("INC:shop:{moves}"));
        assert_eq!(watcher.next().await, (device.address(), true));
    }
    assert_eq!(
        cluster
            .redis
            .query::<usize>(&["HLEN", &format!("tl:{{{}}}:routes", device.address())])
            .await,
        1
    );
    drop(current);
    assert_eq!(watcher.next().await, (device.address(), false));
}

#[tokio::test]
async fn what_happens_while_a_link_is_down_is_made_up_for() {
    let mut cluster = Cluster::of(2, 1);
    let proxies = cluster.proxy_links();
    let cluster = cluster.start().await;
    let ((leaver, left), (_stayer, _)) =
        (cluster.nodes[0].enrol().await, cluster.nodes[0].enrol().await);
    let mut watcher = Watcher::start(&cluster.routers[0].api(), "").await;

    proxies[0].black_hole_existing();
    drop(leaver);
    let (_client, came) = cluster.nodes[0].enrol().await;
    assert_eq!(
        [watcher.next().await, watcher.next().await],
        [(came.address(), true), (left.address(), false)]
    );
}

#[tokio::test]
async fn a_watcher_that_falls_behind_is_told_to_start_again() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_MAX_WATCH_BACKLOG", "10").start().await;
    // With so small a window, not reading is soon felt by the router.
    let endpoint = Endpoint::from_shared(format!("http://{}", loopback(cluster.routers[0].grpc)))
        .unwrap()
        .initial_stream_window_size(256);
    let mut request = tonic::Request::new(WatchPresenceRequest::default());
    request.metadata_mut().insert("authorization", format!("Bearer {API_KEY}").parse().unwrap());
    let mut stream = RelayClient::new(endpoint.connect_lazy())
        .watch_presence(request)
        .await
        .unwrap()
        .into_inner();
    assert!(soon(stream.message()).await.unwrap().unwrap().synced);

    for _ in 0..100 {
        cluster.nodes[0].absent_device().await;
    }
    let status = loop {
        if let Err(status) = soon(stream.message()).await {
            break status;
        }
    };
    assert!(status.code() == Code::Aborted && status.message().contains("start again"), "{status}");
}
