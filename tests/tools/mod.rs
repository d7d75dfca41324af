//! What people use to try Trunkline and to run it: the command line, HTTP, the pages, the clients and the manual.

mod browser;
mod clients;
mod command_line;
mod doctor;
mod http;
mod manual;
mod newcomer;

use std::path::Path;

use serde_json::Value;

use crate::rig::{API_KEY, Cluster, Process, Server, free_port, loopback, project, trunkline};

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
}

/// A command line, run by a shell that finds the binary.
fn shell(line: &str) -> Process {
    let folder = Path::new(env!("CARGO_BIN_EXE_trunkline")).parent().unwrap().display();
    let mut shell = Process::new("bash");
    shell.env("PATH", &format!("{folder}:{}", std::env::var("PATH").unwrap())).args(["-c", line]);
    shell
}

/// A subcommand, aimed at the first router.
fn command(cluster: &Cluster, words: &str) -> Process {
    let mut command = shell(&format!("exec trunkline {words}"));
    command
        .env("TRUNKLINE_API", &loopback(cluster.routers[0].grpc))
        .env("TRUNKLINE_API_KEY", API_KEY);
    command
}

/// Runs it to an end with this exit code, and returns what it printed.
async fn finish(process: &mut Process, code: i32) -> String {
    assert_eq!(process.start().exit().await.code(), Some(code), "{}", process.log());
    process.log()
}

fn json_lines(text: &str) -> Vec<Value> {
    text.lines()
        .filter(|line| line.starts_with('{'))
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// `trunkline listen --json` on the first node, and its address.
async fn listener(cluster: &Cluster, words: &str) -> (Process, String) {
    let mut listener = trunkline();
    listener
        .args(["listen", "--json", &channel_url(cluster.nodes[0].port)])
        .args(words.split_whitespace());
    listener.start().logs("\n").await;
    let address = json_lines(&listener.log())[0]["address"].as_str().unwrap().to_owned();
    (listener, address)
}

fn channel_url(port: u16) -> String {
    format!("ws://{}/channel", loopback(port))
}

fn python(script: &str) -> Process {
    let mut python = Process::new(project("target/python/bin/python"));
    python.args(["-u"]).args([project(script)]);
    python
}

fn node_js() -> Process {
    let mut node = Process::new(project("target/node"));
    node.args(["--experimental-websocket"]);
    node
}
