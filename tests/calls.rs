//! `Call`, and the rest of what Channel v2 adds besides topics.

use std::time::Duration;

use trunkline_client::api::{CallRequest, Message, Outcome, SendRequest};
use trunkline_client::{Code, Status};

use crate::rig::*;

async fn call(api: &Api, target: &str, body: &str) -> Result<Message, Status> {
    let request = CallRequest { target: target.into(), message: stored("", body, HOUR).message };
    Ok(soon(api.relay().call(request)).await?.into_inner().reply.unwrap())
}

/// The number and the body of the next call.
async fn called(client: &mut Client) -> (String, String) {
    let frame = client.text().await;
    let (number, body) = frame.strip_prefix("CALL:shop:").unwrap().split_once(':').unwrap();
    (number.into(), body.into())
}

#[tokio::test]
async fn each_reply_finds_its_own_caller_on_its_own_router() {
    let cluster = Cluster::of(2, 2).start().await;
    let (mut client, device) = cluster.nodes[1].v2(None).await;
    let (apis, target) = ([cluster.routers[0].api(), cluster.routers[1].api()], device.address());
    let answer_in_reverse = async {
        let calls = [called(&mut client).await, called(&mut client).await];
        client.send("REPLY:999:to no call").await;
        for (number, body) in calls.iter().rev() {
            client
                .send(if body == "good" {
                    format!("REPLY:{number}:re:{body}")
                } else {
                    format!("FAIL:{number}:no way")
                })
                .await;
        }
    };
    let (good, bad, ()) = tokio::join!(
        call(&apis[0], &target, "good"),
        call(&apis[1], &target, "bad"),
        answer_in_reverse
    );
    let reply = |in_reply_to: &str| Message {
        service: "shop".into(),
        in_reply_to: in_reply_to.into(),
        ..Default::default()
    };
    assert_eq!(good.unwrap(), Message { body: "re:good".into(), ..reply("good") });
    assert_eq!(bad.unwrap(), Message { error: "no way".into(), ..reply("bad") });
}

#[tokio::test]
async fn a_call_that_cannot_be_answered_says_why() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_CONFIRM_TIME", "3s").start().await;
    let api = cluster.routers[0].api();
    let code = async |target: String| call(&api, &target, "?").await.unwrap_err().code();
    let ((mut v1, v1_device), (mut v2, v2_device)) =
        (cluster.nodes[0].enrol().await, cluster.nodes[0].v2(None).await);

    assert_eq!(code(v1_device.address()).await, Code::FailedPrecondition);
    v1.is_quiet().await;
    assert_eq!(
        [code(ABSENT.into()).await, code("device://*".into()).await],
        [Code::NotFound, Code::InvalidArgument]
    );

    assert_eq!(code(v2_device.address()).await, Code::DeadlineExceeded);
    let (late, _) = called(&mut v2).await;
    let leave = async move {
        called(&mut v2).await;
        v2.send(format!("REPLY:{late}:too late")).await;
    };
    assert_eq!(tokio::join!(code(v2_device.address()), leave).0, Code::Unknown);
}

#[tokio::test]
async fn a_calls_own_deadline_beats_the_default() {
    let cluster = Cluster::of(1, 1).with("TRUNKLINE_CONFIRM_TIME", "1ms").start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].v2(None).await);
    let mut patient = tonic::Request::new(CallRequest {
        target: device.address(),
        message: request(&[], "?").message,
    });
    patient.set_timeout(Duration::from_secs(30));
    let answer_slowly = async {
        let (number, _) = called(&mut client).await;
        assert_eq!(api.send(ABSENT, "this takes the router a while").await, Outcome::Offline);
        client.send(format!("REPLY:{number}:!")).await;
    };
    let mut relay = api.relay();
    assert_eq!(
        tokio::join!(relay.call(patient), answer_slowly)
            .0
            .unwrap()
            .into_inner()
            .reply
            .unwrap()
            .body,
        "!"
    );
}

#[tokio::test]
async fn v2_has_ids_and_acknowledges_what_is_spooled() {
    let cluster = Cluster::of(1, 1).start().await;
    let (api, (mut client, device)) = (cluster.routers[0].api(), cluster.nodes[0].v2(None).await);
    assert_eq!(client.ask("OUT:Shop:m1:x").await, "OUT:Shop:m1:ACK");
    assert_eq!(cluster.redis.query::<usize>(&["XLEN", "tl:{spool:shop}:events"]).await, 1);
    assert_eq!(client.ask("OUT:nobody:m2:x").await, "OUT:nobody:m2:NACK");

    api.outcome(SendRequest { ttl: None, ..stored(&device.address(), "live", HOUR) }).await;
    api.outcome(stored(&device.address(), "a:b", HOUR)).await;
    assert_eq!(
        [client.text().await, client.text().await],
        ["INC:shop:live:live", "INC:shop:a%3Ab:a:b"]
    );
}
