//! The subcommands that help to deploy: `secrets`, `certs`, `token` and `health`.

use std::fs;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use jsonwebtoken::{EncodingKey, Header, encode};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use trunkline_runtime::process::write_private;
use trunkline_runtime::tls::make_certificates;

use crate::serve::dialable;
use crate::settings::{
    CertsSettings, HealthSettings, SecretName, Secrets, SecretsSettings, TokenSettings,
};

pub fn secrets(SecretsSettings { folder }: &SecretsSettings) -> Result<()> {
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    for name in
        [SecretName::Cluster, SecretName::ApiKey, SecretName::Device, SecretName::RedisPassword]
    {
        let path = folder.join(name.file_name());
        if !path.exists() {
            let secret =
                format!("{:032x}{:032x}\n", rand::random::<u128>(), rand::random::<u128>());
            write_private(&path, &secret)
                .with_context(|| format!("cannot write {}", path.display()))?;
            println!("made {}", path.display());
        }
    }
    Ok(())
}

pub fn certs(CertsSettings { folder, host, client }: &CertsSettings) -> Result<()> {
    let hosts: Vec<_> = ["localhost", "127.0.0.1", "::1", "router"]
        .map(str::to_owned)
        .into_iter()
        .chain(host.iter().cloned())
        .collect();
    let made = make_certificates(folder, &hosts, client)?;
    made.iter().for_each(|path| println!("made {} and its key", path.display()));
    if !made.iter().any(|path| path.ends_with("server.pem")) {
        println!(
            "kept {}; remove it to have one made for other hosts",
            folder.join("server.pem").display()
        );
    }
    Ok(())
}

pub fn token(
    TokenSettings { user, life, jwt_issuer, jwt_audience, secrets_dir }: &TokenSettings,
) -> Result<()> {
    let [secret] = Secrets::load(secrets_dir.as_deref())?.require([SecretName::Jwt])?;
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?;
    let mut claims =
        json!({ "sub": user, "iat": now.as_secs_f64(), "exp": (now + *life).as_secs() });
    for (name, value) in [("iss", jwt_issuer), ("aud", jwt_audience)] {
        if let Some(value) = value {
            claims[name] = value.as_str().into();
        }
    }
    println!(
        "{}",
        encode(
            &Header::default(),
            &claims,
            &EncodingKey::from_secret(secret.expose().as_bytes())?
        )?
    );
    Ok(())
}

pub async fn health(HealthSettings { admin_listen }: &HealthSettings) -> Result<()> {
    let (address, mut response) = (dialable(*admin_listen), String::new());
    let ask = async {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
        stream.take(4096).read_to_string(&mut response).await
    };
    timeout(Duration::from_secs(4), ask)
        .await
        .unwrap_or_else(|elapsed| Err(elapsed.into()))
        .with_context(|| format!("no answer from {address}"))?;
    let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
    ensure!(head.split(' ').nth(1) == Some("200"), "{}", body.trim());
    print!("{body}");
    Ok(())
}
