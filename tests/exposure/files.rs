//! Config, secret, certificate and key files, as people really save them.

use std::process::Command;

use super::*;

type Form = fn(&str) -> Vec<u8>;

const FORMS: [Form; 6] = [
    |text| format!("\u{feff}{text}").into(),
    |text| text.replace('\n', "\r\n").into(),
    |text| format!("\n  {}\n\n", text.replace('\n', "\n  ")).into(),
    |text| {
        format!("\u{feff}{}", text.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect()
    },
    |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
];

fn dev() -> (Server, u16, u16) {
    let (mut server, api, tls) = (Server::new("dev"), free_port(), free_port());
    server.args([
        "--listen",
        "127.0.0.1:0",
        "--grpc-listen",
        &loopback(api),
        "--tls-listen",
        &loopback(tls),
        "--tls-cert",
        "cert",
        "--tls-key",
        "key",
    ]);
    (server, api, tls)
}

fn openssl(certs: &Certs, words: &str) {
    let output = Command::new("openssl")
        .args(words.split(' '))
        .current_dir(certs.folder())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

async fn enrols(certs: &Certs, port: u16) {
    let socket = tokio::net::TcpStream::connect(loopback(port)).await.unwrap();
    let mut client = Client::upgrade(
        secure(socket, &certs.client("a")).await.unwrap(),
        "wss://localhost/channel",
    )
    .await
    .unwrap();
    assert_eq!(client.ask("HELO:v1:60").await, "HELO:v1");
}

#[tokio::test]
async fn every_file_may_have_any_encoding_and_line_ending() {
    let certs = Certs::new().await;
    let chain = certs.read("server.pem").trim().to_owned() + &certs.read("ca.pem");
    for form in FORMS {
        let (mut server, api, tls) = dev();
        let files = [
            ("cert", &*chain),
            ("key", &certs.read("server.key")),
            ("ca", &certs.read("ca.pem")),
            ("api-key", "sesame\n"),
            ("config", "# café\nmax-body = 3\nclient-ca = 'ca'\n"),
        ];
        for (file, text) in files {
            server.write(file, form(text));
        }
        server.args(["--config", "config", "--secrets-dir", "."]).start().logs("is ready").await;
        assert_eq!(Api::new(api, Some("sesame")).send(ABSENT, "four").await, Outcome::Rejected);
        enrols(&certs, tls).await;
    }
}

#[tokio::test]
async fn a_key_may_be_pkcs1_pkcs8_or_sec1_and_share_a_file_with_its_chain() {
    let certs = Certs::new().await;
    for (command, label) in [
        ("genrsa -traditional -out k 2048", "BEGIN RSA PRIVATE"),
        ("genrsa -out k 2048", "BEGIN PRIVATE"),
        ("ecparam -genkey -name prime256v1 -out k", "BEGIN EC PRIVATE"),
    ] {
        openssl(&certs, command);
        openssl(
            &certs,
            "req -x509 -key k -CA ca.pem -CAkey ca.key -subj /CN=a -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:false -out c",
        );
        let all = ["k", "c", "ca.pem"].map(|file| certs.read(file)).concat();
        assert!(all.contains(label));
        let (mut server, _, tls) = dev();
        server.write("cert", &all).write("key", &all).start().logs("is ready").await;
        enrols(&certs, tls).await;
    }
}

#[tokio::test]
async fn a_file_that_cannot_be_used_has_its_cause_named() {
    let certs = Certs::new().await;
    openssl(&certs, "x509 -in server.pem -outform der -out der");
    openssl(&certs, "pkey -in server.key -aes128 -passout pass:word -out locked");
    let bytes = |file| std::fs::read(certs.path(file)).unwrap();
    let cases = [
        ("cert", bytes("der"), "DER"),
        ("key", bytes("locked"), "passphrase"),
        ("cert", [bytes("ca.pem"), bytes("server.pem")].concat(), "must be the first"),
        ("config", b"\n# caf\xe9".into(), "line 2 is neither UTF-8"),
        ("api-key", b"\xff\xfe\0\0a\0\0\0".into(), "UTF-32"),
        ("config", b"[[api-keys]]\nkey = 'a'\nactions = ['sned']".into(), "`actions` must list"),
    ];
    for (file, contents, cause) in cases {
        let (mut server, ..) = dev();
        server
            .write("cert", bytes("server.pem"))
            .write("key", bytes("server.key"))
            .write("config", "")
            .write(file, contents);
        assert!(
            !server
                .args(["--config", "config", "--secrets-dir", "."])
                .start()
                .exit()
                .await
                .success()
        );
        assert!(server.log().contains(cause) && server.log().contains(file), "{}", server.log());
    }
}
