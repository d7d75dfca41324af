//! LIME, over two nodes.

mod backends;
mod commands;
mod groups;
mod messages;
mod sessions;
mod tcp;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use trunkline_client::api::PutAccountRequest;

use crate::rig::*;

pub const DOMAIN: &str = "example.test";

pub fn cluster() -> Cluster {
    Cluster::of(1, 2)
        .with("TRUNKLINE_LIME_DOMAIN", DOMAIN)
        .with("TRUNKLINE_ALLOW_GUESTS", "true")
        .with("TRUNKLINE_JWT_SECRET", JWT_SECRET)
}

async fn make_account(cluster: &Cluster, name: &str) {
    let request = PutAccountRequest {
        address: format!("lime://{name}@{DOMAIN}"),
        password: Some("secret".into()),
        key: Some("sesame".into()),
        inbox_size: None,
    };
    cluster.routers[0].api().relay().put_account(request).await.unwrap();
}

fn base64(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

fn mime(name: &str) -> String {
    format!("application/vnd.lime.{name}+json")
}

pub struct Session {
    pub client: Client,
    id: Value,
    /// Its node, once it is established.
    pub own: String,
}

impl Session {
    /// Returns it with the schemes on offer.
    pub async fn begin(node: &Node) -> (Self, Value) {
        let mut client = Client::speaking(node.port, "/", "lime").await.unwrap();
        client.send(r#"{"state":"new"}"#).await;
        let mut offer = client.json().await;
        assert_eq!(offer["state"], "authenticating");
        (Self { client, id: offer["id"].take(), own: String::new() }, offer["schemeOptions"].take())
    }

    /// Returns it with the server's answer.
    pub async fn authenticate(
        node: &Node,
        from: &str,
        scheme: &str,
        authentication: Value,
    ) -> (Self, Value) {
        let (mut session, _) = Self::begin(node).await;
        let answer = session.ask(json!({ "id": session.id, "state": "authenticating", "from": from, "scheme": scheme, "authentication": authentication })).await;
        session.own = answer["to"].as_str().unwrap_or_default().to_owned();
        (session, answer)
    }

    pub async fn guest(node: &Node) -> Self {
        let (session, answer) =
            Self::authenticate(node, "anyone/default", "guest", json!({})).await;
        assert_eq!(answer["state"], "established");
        session
    }

    /// By a token. It is unavailable.
    async fn of(node: &Node, from: &str) -> Self {
        let (session, answer) = Self::authenticate(
            node,
            from,
            "external",
            json!({ "token": token(from.split('/').next().unwrap()) }),
        )
        .await;
        assert_eq!(answer["state"], "established", "{answer}");
        session
    }

    async fn present(node: &Node, from: &str, presence: Value) -> Self {
        let mut session = Self::of(node, from).await;
        session.set("/presence", "presence", presence).await;
        session
    }

    async fn available(node: &Node, from: &str) -> Self {
        Self::present(node, from, json!({ "status": "available" })).await
    }

    /// Becomes available, and returns the mail that then comes, before or after the response.
    async fn collect(&mut self, count: usize) -> Vec<Value> {
        self.send(json!({ "id": "c", "method": "set", "uri": "/presence", "type": mime("presence"), "resource": {} })).await;
        let mut mail = Vec::new();
        for _ in 0..=count {
            mail.extend(Some(self.next().await).filter(|envelope| envelope["status"] != "success"));
        }
        mail
    }

    pub fn address(&self) -> String {
        format!("lime://{}", self.own)
    }

    pub async fn send(&mut self, envelope: Value) {
        self.client.send(envelope.to_string()).await;
    }

    pub async fn next(&mut self) -> Value {
        self.client.json().await
    }

    async fn ask(&mut self, envelope: Value) -> Value {
        self.send(envelope).await;
        self.next().await
    }

    /// Its id is its text.
    async fn say(&mut self, to: &str, text: &str) {
        self.send(json!({ "id": text, "to": to, "type": "text/plain", "content": text })).await;
    }

    async fn hears(&mut self, text: &str) -> Value {
        let message = self.next().await;
        assert_has(&message, json!({ "to": self.own, "content": text }));
        message
    }

    async fn fails(&mut self, id: &str, code: u32) {
        assert_has(
            &self.next().await,
            json!({ "id": id, "event": "failed", "reason": { "code": code } }),
        );
    }

    /// The response's resource, or the code of its failure.
    async fn command(
        &mut self,
        method: &str,
        uri: &str,
        resource: Option<(&str, Value)>,
    ) -> Result<Value, u64> {
        let (name, resource) = resource.unzip();
        let mut response = self.ask(json!({ "id": "c", "method": method, "uri": uri, "type": name.map(mime), "resource": resource })).await;
        assert_has(&response, json!({ "id": "c", "method": method, "uri": null, "to": self.own }));
        response["reason"]["code"].as_u64().map_or(Ok(response["resource"].take()), Err)
    }

    async fn get(&mut self, uri: &str) -> Result<Value, u64> {
        self.command("get", uri, None).await
    }

    async fn set(&mut self, uri: &str, name: &str, resource: Value) -> Value {
        self.command("set", uri, Some((name, resource))).await.unwrap()
    }

    /// Checks that it is connected, and that nothing has been queued for it.
    pub async fn is_quiet(&mut self) {
        assert_eq!(self.get("/ping").await, Ok(json!({})));
    }

    async fn finish(mut self, cluster: &Cluster) {
        assert_has(
            &self.ask(json!({ "id": self.id, "state": "finishing" })).await,
            json!({ "id": self.id, "state": "finished" }),
        );
        assert_eq!(self.client.closed().await.0, 1000);
        let address = self.address().to_lowercase();
        until(async || cluster.routers[0].api().present(&address).await.is_empty()).await;
    }
}

#[tokio::test]
async fn the_python_client_works_unchanged() {
    let cluster = cluster().start().await;
    make_account(&cluster, "ana").await;
    let mut python = Process::new(project("target/python/bin/python"));
    python
        .args([project("tests/lime/real_client.py")])
        .args(cluster.nodes.iter().map(|node| format!("ws://{}", loopback(node.port))));
    assert!(python.start().exit().await.success() && python.log().contains("done"));
}
