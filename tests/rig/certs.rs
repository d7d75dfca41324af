//! A trial authority, and whatever a test wants it to have signed.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rcgen::{
    CertificateParams, CertificateRevocationListParams, DistinguishedName, DnType, Issuer,
    KeyIdMethod, KeyPair, RevokedCertParams, SerialNumber,
};
use tokio_rustls::rustls::version::TLS12;

use super::{HOUR, Process, TlsClient, tls_client, trunkline};

/// The folder in which `trunkline certs` has run.
pub struct Certs {
    pub process: Process,
    issuer: Issuer<'static, KeyPair>,
}

impl Certs {
    pub async fn new() -> Self {
        let mut process = trunkline();
        assert!(process.args(["certs", "."]).start().exit().await.success());
        let read = |file: &str| fs::read_to_string(process.home().join(file)).unwrap();
        let key = KeyPair::from_pem(&read("ca.key")).unwrap();
        Self { issuer: Issuer::from_ca_cert_pem(&read("ca.pem"), key).unwrap(), process }
    }

    pub fn folder(&self) -> &Path {
        self.process.home()
    }

    pub fn path(&self, file: &str) -> String {
        self.folder().join(file).display().to_string()
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    /// Writes `expired.pem` and `expired.key`.
    pub fn expired(&mut self) -> &mut Self {
        let (certificate, key) = self.issue("localhost", |params| {
            params.not_after = (SystemTime::now() - Duration::from_secs(60)).into();
        });
        self.process.write("expired.pem", certificate).write("expired.key", key);
        self
    }

    /// TLS 1.2, with a certificate for this common name.
    pub fn client(&self, name: &str) -> Arc<TlsClient> {
        self.client_with(name, |_| {})
    }

    pub fn client_with(
        &self,
        name: &str,
        edit: impl FnOnce(&mut CertificateParams),
    ) -> Arc<TlsClient> {
        let (certificate, key) = self.issue(name, edit);
        tls_client(&TLS12, &self.read("ca.pem"), Some(&(certificate + &key)))
    }

    /// Writes `crl.pem`, which revokes the certificates for these names.
    pub fn revoke(&self, names: &[&str]) {
        let now = SystemTime::now();
        let revoked = |name: &&str| RevokedCertParams {
            serial_number: serial(name),
            revocation_time: now.into(),
            reason_code: None,
            invalidity_date: None,
        };
        let list = CertificateRevocationListParams {
            this_update: now.into(),
            next_update: (now + HOUR).into(),
            crl_number: (names.len() as u64 + 1).into(),
            issuing_distribution_point: None,
            revoked_certs: names.iter().map(revoked).collect(),
            key_identifier_method: KeyIdMethod::Sha256,
        };
        fs::write(self.path("crl.pem"), list.signed_by(&self.issuer).unwrap().pem().unwrap())
            .unwrap();
    }

    /// A certificate and its key.
    pub fn issue(&self, name: &str, edit: impl FnOnce(&mut CertificateParams)) -> (String, String) {
        let (mut params, key) = (
            CertificateParams::new(["localhost".to_owned()]).unwrap(),
            KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
        );
        (params.distinguished_name, params.serial_number) =
            (DistinguishedName::new(), Some(serial(name)));
        params.distinguished_name.push(DnType::CommonName, name);
        edit(&mut params);
        (params.signed_by(&key, &self.issuer).unwrap().pem(), key.serialize_pem())
    }
}

fn serial(name: &str) -> SerialNumber {
    [1].into_iter().chain(name.bytes().take(16)).collect::<Vec<_>>().into()
}
