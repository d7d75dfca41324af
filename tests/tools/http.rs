//! The API over HTTP, with curl.

use serde_json::{Value, json};

use super::{Dev, finish, listener, python};
use crate::rig::{ABSENT, API_KEY, Cluster, Process, Server, assert_has, loopback};

async fn curl(server: &Server, path: &str, headers: &[&str], body: Option<&str>) -> (u16, Value) {
    let mut curl = Process::new("curl");
    curl.args([
        "-s",
        "--noproxy",
        "*",
        "-w",
        "%{http_code}",
        &format!("http://{}{path}", loopback(server.admin)),
    ]);
    curl.args(headers.iter().flat_map(|header| ["-H", header]))
        .args(body.into_iter().flat_map(|body| ["-d", body]));
    let said = finish(&mut curl, 0).await;
    let (body, status) = said.split_at(said.len() - 3);
    (status.parse().unwrap(), serde_json::from_str(body).unwrap())
}

#[tokio::test]
async fn every_route_answers_as_the_openapi_description_says() {
    let cluster = Cluster::of(1, 1).start().await;
    let (heard, address) = listener(&cluster, "").await;
    let (key, mut exchanges) = (format!("Authorization: Bearer {API_KEY}"), Vec::new());
    let mut ask = async |path: &str, request: Option<Value>| {
        let (status, response) = curl(
            &cluster.routers[0],
            path,
            &[&key],
            request.as_ref().map(Value::to_string).as_deref(),
        )
        .await;
        exchanges.push(
            json!({ "path": path, "request": request, "status": status, "response": response }),
        );
        (status, response)
    };

    for (field, body) in
        [("text", json!("hi")), ("json", json!({ "a": [1] })), ("body", json!("/wA="))]
    {
        let (_, sent) = ask("/v1/send", Some(json!({ "targets": [address], "message": { "service": "shop", field: body }, "confirm": true }))).await;
        assert_has(&sent["deliveries"][0], json!({ "address": address, "outcome": "delivered" }));
    }
    for body in [r#""text":"hi""#, r#""text":"{\"a\":[1]}""#, r#""body":"/wA=""#] {
        heard.logs(body).await;
    }

    let message = json!({ "service": "shop", "text": "echo" });
    assert_has(
        &ask("/v1/call", Some(json!({ "target": address, "message": message }))).await.1,
        json!({ "reply": { "text": "echo" } }),
    );
    assert_eq!(ask("/v1/call", Some(json!({ "target": ABSENT, "message": message }))).await.0, 404);
    ask("/v1/send", Some(json!({ "targets": [ABSENT], "message": message, "ttl": "1h" }))).await;
    assert_has(
        &ask(&format!("/v1/mailbox?address={ABSENT}"), None).await.1["letters"][0],
        json!({ "message": message }),
    );
    assert_eq!(
        ask("/v1/presence?pattern=device://*", None).await.1["clients"][0]["address"],
        address
    );
    assert_has(&ask("/v1/overview", None).await.1, json!({ "outcomes": { "stored": 1 } }));
    assert_eq!(
        ask("/v1/disconnect", Some(json!({ "target": address }))).await,
        (200, json!({ "disconnected": 1 }))
    );

    let mut check = python("tests/tools/openapi.py");
    check.write("openapi.json", cluster.routers[0].get("/openapi.json").await.unwrap().1);
    finish(check.write("exchanges.json", Value::from(exchanges).to_string()), 0).await;
}

#[tokio::test]
async fn data_needs_the_key_and_a_bad_request_is_explained() {
    let cluster = Cluster::of(1, 0).start().await;
    let (router, key) = (&cluster.routers[0], format!("Authorization: Bearer {API_KEY}"));
    assert_eq!(router.get("/").await.unwrap().0, 200);
    for (path, body) in [
        ("send", Some("{}")),
        ("call", Some("{}")),
        ("disconnect", Some("{}")),
        ("presence", None),
        ("mailbox", None),
        ("overview", None),
    ] {
        for headers in [&[][..], &["Authorization: Bearer wrong"]] {
            assert_eq!(curl(router, &format!("/v1/{path}"), headers, body).await.0, 401, "{path}");
        }
    }
    for (body, cause) in [
        ("{", "EOF"),
        (r#"{"target":["a"]}"#, "unknown field `target`"),
        (r#"{"targets":["a"],"message":{"service":"s","text":"","json":1}}"#, "only one of"),
        (r#"{"targets":["a"],"message":{"service":"s","body":"?"}}"#, "Base64"),
        (r#"{"targets":["a"],"message":{"service":"s"},"ttl":-1}"#, "ttl"),
        (r#"{"targets":["a"],"message":{}}"#, "service"),
    ] {
        let (status, answer) = curl(router, "/v1/send", &[&key], Some(body)).await;
        assert!(
            status == 400 && answer["error"]["message"].as_str().unwrap().contains(cause),
            "{body}: {answer}"
        );
    }
}

#[tokio::test]
async fn without_a_key_no_other_site_can_use_a_visitors_browser() {
    let dev = Dev::start().await;
    assert_eq!(curl(&dev.server, "/v1/presence", &[], None).await.0, 200);
    for header in ["Origin: http://example.com", "Origin: null", "Host: example.com"] {
        assert_eq!(curl(&dev.server, "/v1/presence", &[header], None).await.0, 403, "{header}");
    }
}
