//! TLS as libpq's `sslmode` defines it.

use std::path::Path;
use std::sync::Arc;

use ring::digest;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, RootCertStore,
};
use x509_cert::Certificate;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;

use super::settings::{Host, Ssl, SslMode};
use crate::fault::{Fault, Result};

/// Reads the files anew, so that renewed certificates are picked up.
pub(super) fn client(ssl: &Ssl, host: &Host) -> Result<ClientConnection> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum exchange, but aws-lc takes minutes to build"
    )]
    let provider = Arc::new(crypto::ring::default_provider());
    let trusted = trusted(ssl)?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    let verifier = Verifier {
        trusted,
        roots,
        check_name: ssl.mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let versions = if ssl.only_tls13 { &[&rustls::version::TLS13] } else { rustls::ALL_VERSIONS };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(versions)
        .map_err(refused)?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match (ssl.certificate.as_ref().filter(|path| path.exists()), &ssl.key) {
        (None, _) => builder.with_no_client_auth(),
        (Some(_), None) => return Err(Fault::lasting("sslcert needs sslkey")),
        (Some(certificate), Some(key)) => {
            let key = PrivateKeyDer::from_pem_file(key).map_err(|_| {
                Fault::lasting(format!("cannot read an unencrypted PEM key from {}", key.display()))
            })?;
            // `with_client_auth_cert` would parse the certificate, and refuse version 1.
            let key = crypto::ring::sign::any_supported_type(&key).map_err(refused)?;
            let identity = CertifiedKey::new(certificates(certificate)?, key);
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
        }
    };
    config.enable_sni = ssl.sni;
    let name = ServerName::try_from(host.name.clone())
        .map_err(|_| Fault::lasting("the host is not a name that TLS can use"))?;
    ClientConnection::new(Arc::new(config), name).map_err(refused)
}

pub(super) fn refused(error: rustls::Error) -> Fault {
    let fault = Fault::lasting(format!("TLS failed: {error}"));
    match error {
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer) => {
            fault.advise("Point sslrootcert at the authority that signed the server's certificate")
        }
        rustls::Error::InvalidCertificate(CertificateError::Other(_)) => fault.advise(
            "To be verified, the server's certificate must be X.509 version 3 and not an authority's",
        ),
        _ => fault,
    }
}

/// Empty if the server is not to be verified. As in libpq, having roots turns verification on.
fn trusted(ssl: &Ssl) -> Result<Vec<CertificateDer<'static>>> {
    let found = match &ssl.roots {
        Some(path) if path == Path::new("system") => rustls_native_certs::load_native_certs().certs,
        Some(path) if path.exists() || ssl.mode >= SslMode::VerifyCa => certificates(path)?,
        _ => Vec::new(),
    };
    if found.is_empty() && ssl.mode >= SslMode::VerifyCa {
        return Err(Fault::lasting(
            "there are no root certificates to verify the server with. \
             Set sslrootcert to your authority's PEM file, or to \"system\"",
        ));
    }
    Ok(found)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let path_name = path.display();
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => {
            Err(Fault::lasting(format!("{path_name} holds no PEM certificate")))
        }
        Ok(found) => Ok(found),
        Err(error) => Err(Fault::lasting(format!("cannot read {path_name}: {error}"))),
    }
}

/// What SCRAM binds to: the server's certificate under its own signature's hash (RFC 5929).
pub(super) fn end_point_hash(certificate: &CertificateDer) -> Option<Vec<u8>> {
    let algorithm = match &*parse(certificate).ok()?.signature_algorithm().oid.to_string() {
        // RSA, then ECDSA. SHA-256 also stands in for MD5 and SHA-1.
        "1.2.840.113549.1.1.4"
        | "1.2.840.113549.1.1.5"
        | "1.2.840.113549.1.1.11"
        | "1.2.840.10045.4.1"
        | "1.2.840.10045.4.3.2" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(algorithm, certificate).as_ref().to_vec())
}

fn parse(certificate: &CertificateDer) -> Result<Certificate, CertificateError> {
    Certificate::from_der(certificate).map_err(|_| CertificateError::BadEncoding)
}

/// rustls's checks, plus two things that the Postgres manual's certificates need and the web
/// forbids: a self-signed authority as the server's certificate, and a name only in the subject.
#[derive(Debug)]
struct Verifier {
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.trusted.is_empty() {
            return Ok(ServerCertVerified::assertion());
        }
        let parsed = ParsedCertificate::try_from(certificate)?;
        if self.trusted.iter().any(|root| root == certificate) {
            check_dates(&parse(certificate)?, now)?;
        } else {
            let (roots, algorithms) = (&self.roots, self.algorithms.all);
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                intermediates,
                now,
                algorithms,
            )?;
        }
        if self.check_name && !is_named_by_subject(certificate, &name.to_str()) {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        // By the bare key, because rustls cannot parse the version 1 certificates that
        // `openssl x509 -req` makes, and `sslmode=require` must accept any certificate.
        let key = parse(certificate)?.tbs_certificate().subject_public_key_info().to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?.into();
        crypto::verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), CertificateError> {
    let validity = certificate.tbs_certificate().validity();
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet);
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired);
    }
    Ok(())
}

/// The common name counts only in a certificate that has no alternative names.
fn is_named_by_subject(certificate: &CertificateDer, host: &str) -> bool {
    let Ok(certificate) = parse(certificate) else { return false };
    let body = certificate.tbs_certificate();
    let (Ok(None), Ok(Some(name))) =
        (body.get_extension::<SubjectAltName>(), body.subject().common_name())
    else {
        return false;
    };
    let name = name.value();
    match name.strip_prefix("*.") {
        Some(domain) => {
            host.split_once('.').is_some_and(|(_, rest)| rest.eq_ignore_ascii_case(domain))
        }
        None => name.eq_ignore_ascii_case(host),
    }
}
