//! Listing who is connected, and disconnecting them.

use trunkline_client::Code;
use trunkline_client::api::{DisconnectRequest, ListPresenceRequest, Outcome};

use crate::rig::*;

#[tokio::test]
async fn presence_is_listed_in_pages_across_nodes() {
    let mut cluster = Cluster::of(2, 2);
    cluster.nodes[0].args(["--node-name", "first"]);
    let cluster = cluster.start().await;
    let mut clients = Vec::new();
    for number in 0..300 {
        clients.push(cluster.nodes[usize::from(number % 10 == 0)].enrol().await);
    }
    let (api, mut listed, mut page_token) = (cluster.routers[1].api(), Vec::new(), String::new());
    for is_last in [false, false, true] {
        let request =
            ListPresenceRequest { pattern: "device://*".into(), page_size: 100, page_token };
        let page = api.relay().list_presence(request).await.unwrap().into_inner();
        assert_eq!((page.clients.len(), page.next_page_token.is_empty()), (100, is_last));
        listed.extend(page.clients);
        page_token = page.next_page_token;
    }
    let mut expected: Vec<_> = clients.iter().map(|(_, device)| device.address()).collect();
    expected.sort();
    assert!(listed.iter().map(|client| &client.address).eq(&expected));
    assert_eq!(listed.iter().filter(|client| client.node.starts_with("first-")).count(), 270);
    assert!(
        listed.iter().all(|client| client.connection_id.starts_with(&client.node)
            && client.connected_at.is_some())
    );

    assert_eq!(api.present(&expected[7]).await, [expected[7].clone()]);
    assert_eq!(api.present("pcp://*").await, [""; 0]);
}

#[tokio::test]
async fn disconnect_closes_its_targets_and_counts_them() {
    let cluster = Cluster::of(2, 2).start().await;
    let api = cluster.routers[0].api();
    let disconnect = async |target: &str| {
        let request =
            DisconnectRequest { target: target.into(), reason: "by order".into(), revoke: false };
        api.relay()
            .disconnect(request)
            .await
            .map(|response| response.into_inner().disconnected)
            .map_err(|status| status.code())
    };
    let mut clients = Vec::new();
    for node in [0, 0, 1] {
        clients.push(cluster.nodes[node].enrol().await);
    }
    assert_eq!(disconnect(&clients[0].1.address()).await, Ok(1));
    assert_eq!(api.send(&clients[0].1.address(), "").await, Outcome::Offline);
    assert_eq!(
        [disconnect(ABSENT).await, disconnect("device://*").await, disconnect("?").await],
        [Ok(0), Ok(2), Err(Code::InvalidArgument)]
    );
    for (client, device) in &mut clients {
        assert_eq!(client.closed().await, (4201, "by order".into()));
        cluster.nodes[1].log_in(device).await;
    }
}
