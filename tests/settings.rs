//! Flags, variables, the config file and secrets.

use trunkline_client::api::Outcome;

use crate::rig::*;

const ROUTER: &str = "router --redis redis://127.0.0.1:1 --grpc-listen 127.0.0.1:0 --link-listen 127.0.0.1:0 --admin-listen 127.0.0.1:0";
const NODE: &str = "node --redis redis://127.0.0.1:1 --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 --router 127.0.0.1:1";
const DEV: &str = "dev --listen 127.0.0.1:0 --grpc-listen 127.0.0.1:0 --admin-listen 127.0.0.1:0";
const SECRETS: &str = "TRUNKLINE_CLUSTER_SECRET=c TRUNKLINE_API_KEY=a TRUNKLINE_DEVICE_SECRET=d";

/// Runs a shell-like line, with `file` as `config.toml`, and returns the complaint that it ends with.
async fn refusal(line: &str, file: &str) -> String {
    let mut process = trunkline();
    process.write("config.toml", file);
    for word in line.split(' ') {
        match word.split_once('=').filter(|_| word.starts_with("TRUNKLINE_")) {
            Some((name, value)) => process.env(name, value),
            None => process.args([word]),
        };
    }
    assert!(!process.start().exit().await.success(), "{line}");
    process.log()
}

#[tokio::test]
async fn a_wrong_unknown_or_missing_setting_stops_start_up_and_is_named() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let with_file = format!("{DEV} --config config.toml");
    for (line, file, words) in [
        (format!("{DEV} --max-conections 5"), "", "--max-conections"),
        (format!("{DEV} --max-body 65MiB"), "", "--max-body"),
        (format!("{DEV} --allow anyone"), "", "--allow"),
        (format!("{DEV} --service a:b"), "", "--service"),
        (format!("{DEV} --log info,=="), "", "--log"),
        (format!("{DEV} --tls-listen 127.0.0.1:0"), "", "--tls-cert"),
        (
            format!("{DEV} --tls-listen 127.0.0.1:0 --tls-cert no.pem --tls-key no.pem"),
            "",
            "no.pem",
        ),
        (format!("{DEV} --redis mysql://127.0.0.1:1"), "", "--redis"),
        (format!("{SECRETS} {ROUTER} --role sideways"), "", "--role"),
        (format!("{SECRETS} {NODE} --router nowhere"), "", "--router"),
        (format!("{SECRETS} router"), "", "--grpc-listen"),
        (
            format!(
                "{SECRETS} {}",
                NODE.replacen("127.0.0.1:0", &taken.local_addr().unwrap().to_string(), 1)
            ),
            "",
            "--listen: cannot listen",
        ),
        (format!("TRUNKLINE_MAX_CONNECTIONS=many {DEV}"), "", "TRUNKLINE_MAX_CONNECTIONS"),
        (
            format!("TRUNKLINE_MAX_CONECTIONS=5 {DEV}"),
            "",
            "TRUNKLINE_MAX_CONECTIONS; did you mean TRUNKLINE_MAX_CONNECTIONS?",
        ),
        (format!("{DEV} --config absent.toml"), "", "absent.toml"),
        (with_file.clone(), "max_conections = 5", "max_conections"),
        (with_file.clone(), "lease = 'soon'", "lease in config.toml"),
        (with_file.clone(), "lease = ['1s', '2s']", "lease in config.toml takes one value"),
        (with_file.clone(), "\nlease = ", "line 2"),
        (with_file.clone(), "api-key = 'k'", "TRUNKLINE_API_KEY"),
        (ROUTER.to_owned(), "", "TRUNKLINE_CLUSTER_SECRET and TRUNKLINE_API_KEY"),
        (
            format!("TRUNKLINE_CLUSTER_SECRET=c TRUNKLINE_DEVICE_SECRET= {NODE}"),
            "",
            "missing TRUNKLINE_DEVICE_SECRET",
        ),
        (format!("TRUNKLINE_API_KEY_FILE=absent {ROUTER}"), "", "TRUNKLINE_API_KEY_FILE"),
        (
            format!("TRUNKLINE_API_KEY_FILE=config.toml {ROUTER}"),
            " \n",
            "TRUNKLINE_API_KEY is blank",
        ),
        (DEV.replacen("127.0.0.1", "0.0.0.0", 1), "", "TRUNKLINE_API_KEY"),
    ] {
        let complaint = refusal(&line, file).await;
        assert!(complaint.contains(words), "{line}: expected {words:?} in {complaint}");
    }
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let (mut dev, clients, grpc) = (Server::new("dev"), free_port(), free_port());
    let file = format!(
        "listen = '{}'\nmax_body = 1\nmax-connections = 9\nservice = ['a', 'b']\nrole = 'inbound' # another subcommand's\n",
        loopback(clients)
    );
    dev.write("trunkline.toml", file)
        .write("key", "from a file\n")
        .args(["--max-connections", "1"]);
    dev.env("TRUNKLINE_CONFIG", "trunkline.toml")
        .env("TRUNKLINE_API_KEY_FILE", "key")
        .env("TRUNKLINE_GRPC_LISTEN", &loopback(grpc));
    dev.env("TRUNKLINE_MAX_BODY", "4")
        .env("TRUNKLINE_MAX_CONNECTIONS", "0")
        .env("TRUNKLINE_ROUTER_SERVICE_HOST", "set by Kubernetes");
    dev.start();
    dev.ready().await;

    let mut client = Client::greet(clients).await;
    let device = Device::issued(&client.ask("AUTH:").await);
    assert_eq!(Client::greet(clients).await.ask("AUTH:").await, "AUTH:RETRY");

    let api = Api::new(grpc, Some("from a file"));
    client.send("OUT:b:1:x").await;
    dev.metric_reaches("node_client_messages_total{result=\"spooled\"}", 1).await;
    assert_eq!(
        [api.send(&device.address(), "four").await, api.send(&device.address(), "five!").await],
        [Outcome::Sent, Outcome::Rejected]
    );
    assert!(Api::new(grpc, None).relay().send(request(&[ABSENT], "")).await.is_err());
}
