//! The subcommands that use a cluster.

use serde_json::json;

use super::{command, finish, json_lines, listener, shell};
use crate::matssocket::{self, Socket};
use crate::rig::{ABSENT, Cluster, JWT_SECRET, assert_has, free_port, loopback, only, until};

#[tokio::test]
async fn send_and_call_reach_a_listener_and_exit_by_the_outcome() {
    let cluster = Cluster::of(1, 1).start().await;
    let (heard, address) = listener(&cluster, "--reply pong").await;
    let run = async |words: &str, code| finish(&mut command(&cluster, words), code).await;

    let table = run(&format!("send {address} hello --service shop --confirm"), 0).await;
    assert!(table.starts_with("TARGET") && table.contains("delivered"), "{table}");
    let sent =
        run(&format!("send {address} --service shop --json < <(printf '\\xff\\0')"), 0).await;
    assert_has(
        &json_lines(&sent)[0]["deliveries"][0],
        json!({ "address": address, "outcome": "sent" }),
    );
    assert_eq!(run(&format!("call {address} ping --service shop"), 0).await, "pong");
    heard.logs("\"call\"").await;
    let rows = json_lines(&heard.log());
    assert_has(&rows[1], json!({ "kind": "message", "service": "shop", "text": "hello" }));
    assert_has(&rows[2], json!({ "body": "/wA=", "text": null }));

    assert!(
        run(&format!("send {address} x --also {ABSENT} --service shop"), 3)
            .await
            .contains("offline")
    );
    assert!(run("send 'device://*' x --service shop --ttl 1m", 4).await.contains("rejected"));
    run(&format!("call {ABSENT} x --service shop"), 3).await;
    assert!(run("send x", 2).await.contains("--service"));
    assert!(run(&format!("nodes --api {}", loopback(free_port())), 1).await.contains("--api"));
    assert!(
        finish(command(&cluster, "nodes").env("TRUNKLINE_API_KEY", "wrong"), 1)
            .await
            .contains("TRUNKLINE_API_KEY")
    );
}

#[tokio::test]
async fn presence_nodes_mailbox_and_disconnect_show_the_cluster() {
    let cluster = Cluster::of(1, 2).start().await;
    let rows = async |words: &str| {
        json_lines(&finish(&mut command(&cluster, &format!("{words} --json")), 0).await)
    };
    let mut watch = command(&cluster, "presence --watch");
    watch.start().logs("watching").await;
    let (mut heard, address) = listener(&cluster, "").await;

    watch.logs(&format!("online  {address}")).await;
    assert_has(&only(rows("presence").await), json!({ "address": address, "ip": "127.0.0.1" }));
    until(async || rows("nodes").await.iter().any(|node| node["connections"] == 1)).await;
    assert_eq!(rows("nodes").await.iter().filter(|node| node["linked"] == true).count(), 2);

    rows(&format!("send {ABSENT} $'a\\e[2Jb' --service shop --ttl 1h --id first")).await;
    assert_has(
        &only(rows(&format!("mailbox {ABSENT}")).await),
        json!({ "message": { "id": "first", "text": "a\u{1b}[2Jb" } }),
    );
    let table = finish(&mut command(&cluster, &format!("mailbox {ABSENT}")), 0).await;
    assert!(table.contains("first") && !table.contains('\u{1b}'), "{table}");

    assert_eq!(
        rows(&format!("disconnect {address} --revoke")).await,
        [json!({ "disconnected": 1 })]
    );
    watch.logs(&format!("offline  {address}")).await;
    heard.kill();
}

#[tokio::test]
async fn dead_letters_are_listed_replayed_and_consumed() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_MAX_ATTEMPTS", "1").start().await;
    let rows = async |words: &str| {
        json_lines(&finish(&mut command(&cluster, &format!("{words} --json")), 0).await)
    };
    let (mut client, _) = cluster.nodes[0].v2(None).await;
    assert_eq!(client.ask("OUT:shop:1:order").await, "OUT:shop:1:ACK");
    assert_has(&only(rows("spool shop").await), json!({ "events": 1, "dead_letters": 0 }));

    rows("consume shop --count 1 --verdict retry").await;
    until(async || rows("spool shop").await[0]["dead_letters"] == 1).await;
    let dead = only(rows("spool shop --dead").await);
    assert_has(&dead, json!({ "event": { "message": { "text": "order" } } }));

    assert_eq!(rows("spool shop --replay").await, [json!({ "replayed": 1 })]);
    assert_has(
        &only(rows("consume shop --count 1").await),
        json!({ "id": dead["event"]["id"], "attempt": 1 }),
    );
    assert_has(&only(rows("spool shop").await), json!({ "events": 0, "dead_letters": 0 }));
    assert!(finish(&mut command(&cluster, "spool nobody"), 1).await.contains("no service nobody"));
}

#[tokio::test]
async fn a_token_logs_its_user_in() {
    let cluster = matssocket::cluster().start().await;
    let token =
        finish(shell("trunkline token ana --for 1m").env("TRUNKLINE_JWT_SECRET", JWT_SECRET), 0)
            .await;
    Socket::greet(&cluster.nodes[0], token.trim(), None).await.welcomed().await;
    assert!(finish(&mut shell("trunkline token ana"), 1).await.contains("TRUNKLINE_JWT_SECRET"));
}

#[tokio::test]
async fn bash_completes_commands() {
    let line = "source <(trunkline completions bash); COMP_WORDS=(trunkline doc) COMP_CWORD=1; _trunkline trunkline doc trunkline; echo $COMPREPLY";
    assert_eq!(finish(&mut shell(line), 0).await, "doctor\n");
}
