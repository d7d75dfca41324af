//! Every way in, with every kind of bad credential.

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_STANDARD, Engine};
use jsonwebtoken::{EncodingKey, Header, encode};
use serde_json::json;
use tokio_rustls::rustls::version::TLS12;
use trunkline_client::Code;
use trunkline_client::api::PutAccountRequest;
use trunkline_proto::link::v1::link_client::LinkClient;

use super::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Credential {
    Good,
    Missing,
    Wrong,
    Expired,
    Revoked,
    OtherRealm,
}

#[derive(Clone, Copy, Debug)]
enum Entrance {
    DeviceKey,
    Certificate(Way),
    Token(Way),
    Account(Way, &'static str),
}

use Credential::*;

const ALL: &[Credential] = &[Good, Missing, Wrong, Expired, OtherRealm, Revoked];
/// Keys and passwords have no expiry, and no other realm has their like.
const LASTING: &[Credential] = &[Good, Missing, Wrong, Revoked];
const TABLE: [(Entrance, &[Credential]); 9] = [
    (Entrance::DeviceKey, LASTING),
    (Entrance::Certificate(Way::Pcp), ALL),
    (Entrance::Certificate(Way::Lime), ALL),
    (Entrance::Token(Way::Lime), ALL),
    (Entrance::Token(Way::LimeTcp), ALL),
    (Entrance::Token(Way::Mats), ALL),
    (Entrance::Account(Way::Lime, "plain"), LASTING),
    (Entrance::Account(Way::Lime, "key"), LASTING),
    (Entrance::Account(Way::LimeTcp, "plain"), LASTING),
];

/// The site's own authority is PCP's.
struct Realms {
    site: Site,
    lime: Certs,
    unknown: Certs,
    device: Device,
}

impl Realms {
    /// Returns the address that it got.
    async fn enter(
        &self,
        entrance: Entrance,
        credential: Credential,
        name: &str,
    ) -> Result<String, String> {
        let pick = |good: &str, wrong: &str| match credential {
            Missing => String::new(),
            Wrong => wrong.to_owned(),
            _ => good.to_owned(),
        };
        let (way, tls) = match entrance {
            Entrance::DeviceKey => (Way::Channel, None),
            Entrance::Token(way) | Entrance::Account(way, _) => (way, None),
            Entrance::Certificate(way) => {
                let issuer = match credential {
                    Wrong => &self.unknown,
                    _ if (way == Way::Lime) != (credential == OtherRealm) => &self.lime,
                    _ => &self.site.certs,
                };
                let (pem, key) = issuer.issue(name, |params| {
                    if credential == Expired {
                        params.not_after = (SystemTime::now() - Duration::from_secs(60)).into();
                    }
                });
                let identity = (credential != Missing).then_some(pem + &key);
                (
                    way,
                    Some(tls_client(&TLS12, &self.site.certs.read("ca.pem"), identity.as_deref())),
                )
            }
        };
        let mut visitor = self.site.dial(way, name, tls).await?;
        match entrance {
            Entrance::DeviceKey => {
                let auth =
                    format!("AUTH:{}:{}", self.device.id, pick(&self.device.key, &"0".repeat(32)));
                return visitor.log_in_device(&auth).await.map(|_| self.device.address());
            }
            Entrance::Certificate(Way::Pcp) => visitor.log_in(name, "").await?,
            Entrance::Certificate(_) => visitor.log_in_lime(name, "transport", json!({})).await?,
            Entrance::Token(_) => {
                let audience =
                    if (way == Way::Mats) != (credential == OtherRealm) { "mats" } else { "lime" };
                let expiry = now_seconds() + if credential == Expired { -60.0 } else { 3600.0 };
                let claims = json!({ "sub": name, "aud": audience, "exp": expiry });
                let forged = encode(
                    &Header::default(),
                    &claims,
                    &EncodingKey::from_secret(&[7; 32]).unwrap(),
                )
                .unwrap();
                visitor.log_in(name, &pick(&jwt(&claims), &forged)).await?;
            }
            Entrance::Account(_, scheme) => {
                let secret = BASE64_STANDARD.encode(pick("right", "wrong"));
                visitor
                    .log_in_lime(name, scheme, json!({ "password": secret, "key": secret }))
                    .await?;
            }
        }
        Ok(visitor.address)
    }
}

#[tokio::test]
async fn every_login_takes_a_good_credential_and_no_other() {
    let (lime, unknown) = (Certs::new().await, Certs::new().await);
    let site = Site::with(&[
        ("lime-ca", &lime.path("ca.pem")),
        ("lime-audience", "lime"),
        ("mats-audience", "mats"),
    ])
    .await;
    let (api, device) = (site.api(), site.node().absent_device().await);
    let realms = Realms { site, lime, unknown, device };
    for (number, (entrance, credentials)) in TABLE.into_iter().enumerate() {
        let (name, mut address) = (format!("n{number}"), String::new());
        if let Entrance::Account(..) = entrance {
            let (address, secret) = (format!("lime://{name}@localhost"), Some("right".into()));
            api.relay()
                .put_account(PutAccountRequest {
                    address,
                    password: secret.clone(),
                    key: secret,
                    inbox_size: None,
                })
                .await
                .unwrap();
        }
        for &credential in credentials {
            if credential == Revoked {
                api.disconnect(&address, true).await;
            }
            let result = realms.enter(entrance, credential, &name).await;
            assert_eq!(
                result.is_ok(),
                credential == Good,
                "{entrance:?} with {credential:?}: {result:?}"
            );
            address = result.unwrap_or(address);
        }
    }
}

#[tokio::test]
async fn a_link_takes_the_cluster_secret_and_no_other() {
    let cluster = Cluster::of(1, 0).start().await;
    let mut link =
        LinkClient::connect(format!("http://{}", loopback(cluster.routers[0].link))).await.unwrap();
    for secret in [None, Some("wrong"), Some(API_KEY), Some(CLUSTER_SECRET)] {
        let mut request = tonic::Request::new(tokio_stream::pending());
        request.metadata_mut().insert("node-id", "n".parse().unwrap());
        if let Some(secret) = secret {
            request
                .metadata_mut()
                .insert("authorization", format!("Bearer {secret}").parse().unwrap());
        }
        let code = link.open(request).await.err().map(|status| status.code());
        assert_eq!(code, (secret != Some(CLUSTER_SECRET)).then_some(Code::Unauthenticated));
    }
}

#[tokio::test]
async fn no_secret_is_ever_logged_or_measured() {
    let mut site = Site::prepare(&[("log", "trace"), ("redis-password", "marker-redis")]).await;
    site.cluster.redis.process.args(["--requirepass", "marker-redis"]);
    let site = site.start().await;
    let (good, mut secrets) = (
        token("a"),
        vec![API_KEY.to_owned(), CLUSTER_SECRET.into(), DEVICE_SECRET.into(), JWT_SECRET.into()],
    );
    let mut said = String::new();
    for way in [Way::Lime, Way::LimeTcp, Way::Mats] {
        site.dial(way, "a", None).await.unwrap().log_in("a", &good).await.unwrap();
        said += &site
            .dial(way, "a", None)
            .await
            .unwrap()
            .log_in("a", "marker-token")
            .await
            .unwrap_err();
    }
    let password = BASE64_STANDARD.encode("marker-password");
    said += &site
        .dial(Way::Lime, "", None)
        .await
        .unwrap()
        .log_in_lime("a", "plain", json!({ "password": password }))
        .await
        .unwrap_err();
    let device = site.node().absent_device().await;
    site.node().log_in(&device).await;
    said += &site.node().greet().await.ask(&format!("AUTH:{}:marker-key", device.id)).await;
    site.reach(&mut site.join(Way::Pcp, "a").await, "marker-body").await;
    let refusal = Api::new(site.cluster.routers[0].grpc, Some("marker-api"))
        .relay()
        .send(request(&[ABSENT], ""))
        .await;
    said += refusal.unwrap_err().message();

    secrets.extend([good, password, device.key, "marker".into()]);
    for server in [&**site.node(), &*site.cluster.routers[0]] {
        said += &(server.log() + &server.get("/metrics").await.unwrap().1);
    }
    assert!(said.contains("linked to a router"));
    assert_eq!(secrets.iter().find(|secret| said.contains(*secret)), None);
}
