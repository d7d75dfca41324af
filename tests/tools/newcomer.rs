//! What the README tells a newcomer to run, and the examples.

use std::fs;

use trunkline_client::{Device, DeviceOptions, Incoming};

use super::{Dev, finish, node_js, python, shell};
use crate::rig::{Process, example, get, project, soon};

impl Dev {
    async fn ask(&self, service: &str, body: &'static str) -> String {
        let mut device = Device::connect(&self.url, DeviceOptions::default()).await.unwrap();
        device.send(service, body).await.unwrap();
        match soon(device.receive()).await.unwrap() {
            Incoming::Message { body, .. } => String::from_utf8(body.into()).unwrap(),
            other => panic!("{other:?}"),
        }
    }

    async fn shouts_through(&self, backend: &mut Process) {
        backend.args([&self.api]).start().logs("consuming shout").await;
        assert_eq!(self.ask("shout", "quietly").await, "QUIETLY");
        backend.logs("OUTCOME_SENT").await;
    }
}

/// This alone uses the default ports. It goes no further unless its own server has them.
#[tokio::test]
async fn the_readmes_commands_work_as_they_are_written() {
    let readme = fs::read_to_string(project("README.md")).unwrap();
    let blocks = readme.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap());
    let commands: Vec<_> =
        blocks.flat_map(str::lines).map(|line| line.split(" #").next().unwrap().trim()).collect();
    let [install, dev, listen, send, curl, compose, tests] = commands[..] else {
        panic!("a command is untested: {commands:?}")
    };

    let (mut dev, mut listen) = (shell(&format!("exec {dev}")), shell(&format!("exec {listen}")));
    dev.start().logs("Trunkline is ready").await;
    listen.start().logs("connected").await;
    assert!(finish(&mut shell(send), 0).await.contains("sent"));
    assert!(finish(&mut shell(curl), 0).await.contains(r#""outcome":"sent""#));
    listen.logs("message  shop  hello\nmessage  shop  hi\n").await;
    for link in readme.split("<http://127.0.0.1:9090").skip(1) {
        assert_eq!(get("127.0.0.1:9090", link.split('>').next().unwrap()).await.unwrap().0, 200);
    }
    assert!(dev.terminate().exit().await.success());

    // tests/packages runs the first from the README, and tests/compose the second.
    assert!(install.starts_with("cargo install ") && compose.starts_with("docker compose up "));
    assert_eq!(tests, "tests/run");
}

#[tokio::test]
async fn dev_needs_nothing_else_says_what_to_try_and_echoes() {
    let dev = Dev::start().await;
    assert!(
        dev.server.log().contains("memory")
            && dev.server.log().contains(&format!("trunkline listen {}", dev.url))
    );
    assert_eq!(dev.ask("ECHO", "a:b").await, "a:b");
}

#[tokio::test]
async fn every_example_works() {
    let files = fs::read_dir(project("examples"))
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap());
    for name in files.filter(|name| !name.starts_with(['.', '_'])) {
        let dev = Dev::start().await;
        match name.as_str() {
            "backend.rs" => dev.shouts_through(&mut example("backend")).await,
            "backend.py" => dev.shouts_through(&mut python("examples/backend.py")).await,
            "hello.rs" => {
                let said = finish(example("hello").args([&dev.url, &dev.api]), 0).await;
                assert!(
                    said.contains("OUTCOME_SENT") && said.contains("received \"hello, device\"")
                );
            }
            "device.mjs" => {
                let said =
                    finish(node_js().args([project("examples/device.mjs")]).args([&dev.url]), 0)
                        .await;
                assert!(said.contains("received \"hello, service\" from echo"));
            }
            other => assert_eq!(other, "requirements.txt", "an example is untested"),
        }
    }
}
