//! What the README tells a newcomer to run.

use trunkline_client::{Device, Incoming};

use crate::rig::{Process, Server, example, free_port, loopback, project, soon};

struct Dev {
    server: Server,
    url: String,
    api: String,
}

impl Dev {
    async fn start() -> Self {
        let (mut server, clients, api) =
            (Server::new("dev"), loopback(free_port()), loopback(free_port()));
        server
            .args(["--listen", &clients, "--grpc-listen", &api])
            .start()
            .logs("Trunkline is ready")
            .await;
        Self { server, url: format!("ws://{clients}/channel"), api }
    }

    async fn ask(&self, service: &str, body: &str) -> Incoming {
        let mut device = Device::connect(&self.url, None).await.unwrap();
        device.send(service, body.as_bytes()).await.unwrap();
        soon(device.receive()).await.unwrap()
    }

    async fn shouts_through(&self, backend: &mut Process) {
        backend.args([&self.api]).start().logs("consuming shout").await;
        assert_eq!(
            self.ask("shout", "quietly").await,
            Incoming::Message { service: "shout".into(), body: "QUIETLY".into() }
        );
        backend.logs("OUTCOME_SENT").await;
    }
}

#[tokio::test]
async fn dev_needs_nothing_else_says_what_to_try_and_echoes() {
    let mut dev = Dev::start().await;
    assert!(
        dev.server.log().contains("memory")
            && dev.server.log().contains(&format!("--example hello -- {} {}", dev.url, dev.api))
    );
    assert_eq!(
        dev.ask("ECHO", "a:b").await,
        Incoming::Message { service: "ECHO".into(), body: "a:b".into() }
    );
    assert!(matches!(dev.ask("nobody", "").await, Incoming::Nack { .. }));

    let mut hello = example("hello");
    assert!(hello.args([&dev.url, &dev.api]).start().exit().await.success());
    assert!(
        hello.log().contains("OUTCOME_SENT") && hello.log().contains("received \"hello, device\"")
    );
    assert!(dev.server.terminate().exit().await.success());
}

#[tokio::test]
async fn the_rust_backend_answers() {
    Dev::start().await.shouts_through(&mut example("backend")).await;
}

#[tokio::test]
async fn the_python_backend_answers() {
    let mut python = Process::new(project("target/python/bin/python"));
    Dev::start().await.shouts_through(python.args([project("examples/backend.py")])).await;
}
