//! A local certificate authority, for trying TLS out.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};

use super::{Identity, TlsError};
use crate::process::write_private;

/// Makes whichever of these the folder lacks, or has only expired: `ca`, `server` for the hosts, and
/// one for each client name. Each is a `.pem` and a `.key`. Returns the certificates that it made.
pub fn make_certificates(
    folder: &Path,
    hosts: &[String],
    clients: &[String],
) -> Result<Vec<PathBuf>, AuthorityError> {
    let is_plain = |name: &str| {
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte))
    };
    if let Some(name) =
        clients.iter().find(|name| !is_plain(name) || ["", "ca", "server"].contains(&name.as_str()))
    {
        return Err(AuthorityError::ClientName(name.clone()));
    }
    fs::create_dir_all(folder).map_err(failed(folder))?;
    let files = |name: &str| Identity {
        certificate: folder.join(format!("{name}.pem")),
        key: folder.join(format!("{name}.key")),
    };
    let (authority, mut made) = (files("ca"), Vec::new());

    let is_new_authority = is_needed(&authority)?;
    if is_new_authority {
        let (mut params, key) = (
            params("Trunkline trial authority", &[], 10 * LIFE)?,
            KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?,
        );
        (params.is_ca, params.key_usages) = (
            IsCa::Ca(BasicConstraints::Constrained(0)),
            vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign],
        );
        made.push(write(&authority, &params.self_signed(&key)?.pem(), &key)?);
    }
    let read = |path: &Path| crate::text::read_pem(path).map_err(failed(path));
    let issuer = Issuer::from_ca_cert_pem(
        &read(&authority.certificate)?,
        KeyPair::from_pem(&read(&authority.key)?)?,
    )?;

    let clients =
        clients.iter().map(|name| (name.as_str(), &[][..], ExtendedKeyUsagePurpose::ClientAuth));
    for (name, hosts, purpose) in
        [("server", hosts, ExtendedKeyUsagePurpose::ServerAuth)].into_iter().chain(clients)
    {
        if is_new_authority || is_needed(&files(name))? {
            let (mut params, key) =
                (params(name, hosts, LIFE)?, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?);
            (params.extended_key_usages, params.key_usages) =
                (vec![purpose], vec![KeyUsagePurpose::DigitalSignature]);
            params.use_authority_key_identifier_extension = true;
            made.push(write(&files(name), &params.signed_by(&key, &issuer)?.pem(), &key)?);
        }
    }
    Ok(made)
}

#[derive(Debug, thiserror::Error)]
pub enum AuthorityError {
    #[error(
        "a client cannot be called {0:?}: use letters, digits, '-', '_', '.' and '@', and not ca or server"
    )]
    ClientName(String),
    #[error("{path}: {cause}")]
    File { path: PathBuf, cause: io::Error },
    #[error("{0}; remove it to have it made again")]
    Existing(#[from] TlsError),
    #[error("cannot make a certificate: {0}")]
    Generation(#[from] rcgen::Error),
}

fn is_needed(identity: &Identity) -> Result<bool, TlsError> {
    match identity.read() {
        Ok(_) => Ok(false),
        Err(TlsError::Expired { .. }) => Ok(true),
        Err(_) if !identity.certificate.exists() => Ok(true),
        Err(error) => Err(error),
    }
}

fn params(name: &str, hosts: &[String], life: Duration) -> Result<CertificateParams, rcgen::Error> {
    let (mut params, now) = (CertificateParams::new(hosts)?, SystemTime::now());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // Back-dated for peers whose clocks are behind.
    (params.not_before, params.not_after) =
        ((now - Duration::from_secs(3600)).into(), (now + life).into());
    Ok(params)
}

/// The certificate goes last, since it is what marks the pair as made.
fn write(identity: &Identity, certificate: &str, key: &KeyPair) -> Result<PathBuf, AuthorityError> {
    write_private(&identity.key, &key.serialize_pem()).map_err(failed(&identity.key))?;
    fs::write(&identity.certificate, certificate).map_err(failed(&identity.certificate))?;
    Ok(identity.certificate.clone())
}

fn failed(path: &Path) -> impl FnOnce(io::Error) -> AuthorityError {
    move |cause| AuthorityError::File { path: path.to_owned(), cause }
}

const LIFE: Duration = Duration::from_secs(365 * 24 * 3600);
