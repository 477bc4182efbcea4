//! Which certificates are trusted, which is served, and what is said about a bad one.

use std::sync::Arc;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use rustls::ALL_VERSIONS;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::version::{TLS12, TLS13};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::harness::tls::{Authority, Identity, acceptor};
use crate::harness::*;

/// Self-signed with a P-256 key that was thrown away, and valid until the year 3000. rcgen cannot
/// make version 1, so a backend that has the key of one is left to `tests/real`.
const VERSION_1: &str = "\
-----BEGIN CERTIFICATE-----
MIIBBTCBrAIBATAKBggqhkjOPQQDAjAOMQwwCgYDVQQDDANvbGQwIBcNMDAwMTAx
MDAwMDAwWhgPMzAwMDAxMDEwMDAwMDBaMA4xDDAKBgNVBAMMA29sZDBZMBMGByqG
SM49AgEGCCqGSM49AwEHA0IABFGpu6ChrdifR//LXWECrelQtk28QiRxQo99Y57t
SMf+e/NhbWlQZYoXcIs7+ZaYyE4X7EYkwR1B/JJKAz54qxwwCgYIKoZIzj0EAwID
SAAwRQIgRpjPN3fT3OoXDcFX4Y/mYvySRcToTEpUVdoAM1duy3ICIQDZcbK0XMvk
2FylCIHriGuJl5caBJhNkxT+LbkMt6h4iw==
-----END CERTIFICATE-----
";

fn nameless() -> CertificateParams {
    CertificateParams::default()
}

fn named(name: &str) -> CertificateParams {
    CertificateParams::new([name.to_owned()]).unwrap()
}

/// Valid from the first day of one year to the first day of another.
fn dated(from: i32, to: i32) -> CertificateParams {
    let mut params = named("127.0.0.1");
    params.not_before = date_time_ymd(from, 1, 1);
    params.not_after = date_time_ymd(to, 1, 1);
    params
}

fn ecdsa() -> KeyPair {
    KeyPair::generate().unwrap()
}

fn rsa() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap()
}

/// limpet before one TLS backend, which it knows by IP address.
struct Pair {
    limpet: Limpet,
    _backend: Backend,
}

impl Pair {
    /// `trusted` is both the file `ca.pem` and the system's roots; `tls` says which is used.
    async fn start(acceptor: TlsAcceptor, trusted: &str, tls: &str) -> Self {
        let backend = Backend::with("b0", ([127, 0, 0, 1], 0).into(), Some(acceptor));
        let settings =
            pool(&format!("health-check: {{timeout: 20s}}, upstream: {{tls: {tls}}}"), [&backend]);
        let scratch = Scratch::new();
        scratch.write("ca.pem", trusted).write("limpet.yaml", Limpet::file(&settings));
        let mut command = scratch.command("run --config limpet.yaml");
        command.env("SSL_CERT_FILE", scratch.path("ca.pem")).env_remove("SSL_CERT_DIR");
        Self { limpet: Limpet::spawn(scratch, command).await, _backend: backend }
    }

    /// The backend's own certificate is all that is trusted.
    async fn trusting(identity: &Identity, tls: &str) -> Self {
        Self::start(identity.acceptor(ALL_VERSIONS), &identity.pem(), tls).await
    }

    async fn gets_served(self) {
        assert_eq!(self.limpet.get("/").await.status, 200, "{}", self.limpet.log());
    }

    async fn gets_refused(self, cause: &str) {
        self.limpet.get("/").await.assert_error(502, "tls_protocol_error");
        until("the probe's failure is logged", async || self.limpet.log().contains("TLS: ")).await;
        assert!(self.limpet.log().contains(cause), "{}", self.limpet.log());
    }
}

#[tokio::test]
async fn a_backend_s_own_certificate_in_ca_is_trusted_if_the_backend_has_its_key() {
    for version in [&TLS12, &TLS13] {
        let mut own = Identity::self_signed(nameless());
        let ca = Authority::new().pem() + &own.pem();
        Pair::start(own.acceptor(&[version]), &ca, "{ca: ca.pem}").await.gets_served().await;
        own.key = ecdsa();
        let without_key = Pair::start(own.acceptor(&[version]), &ca, "{ca: ca.pem}").await;
        without_key.gets_refused("BadSignature").await;
    }
}

#[tokio::test]
async fn a_backend_must_have_the_key_of_a_certificate_of_version_1_too() {
    let certificate = CertificateDer::from_pem_slice(VERSION_1.as_bytes()).unwrap();
    let other_key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    for version in [&TLS12, &TLS13] {
        let without_key = acceptor(certificate.clone(), &other_key, &[version]);
        Pair::start(without_key, VERSION_1, "{ca: ca.pem}")
            .await
            .gets_refused("BadSignature")
            .await;
    }
}

#[tokio::test]
async fn without_verify_any_certificate_will_do_even_on_a_system_without_roots() {
    let version_1 = CertificateDer::from_pem_slice(VERSION_1.as_bytes()).unwrap();
    for version in [&TLS12, &TLS13] {
        for acceptor in [
            Identity::self_signed(nameless()).acceptor(&[version]),
            Identity::self_signed(dated(2001, 2002)).acceptor(&[version]),
            Authority::new().issue("other.test").acceptor(&[version]),
            acceptor(version_1.clone(), &ecdsa(), &[version]),
        ] {
            let pair = Pair::start(acceptor, "", "{verify: false}").await;
            pair.limpet.wait_for("b0", "up").await;
            pair.gets_served().await;
        }
    }
}

#[test]
fn a_listener_s_certificate_of_version_1_is_refused_with_the_remedy() {
    let scratch = Scratch::new();
    scratch.write("a.pem", VERSION_1).write("a.key", ecdsa().serialize_pem());
    let listen = "listen: {address: 80, tls: {cert: a.pem, key: a.key}}";
    scratch.write("f", format!("{listen}\npools: {{p: {{backends: 'c:1'}}}}"));
    let error = scratch.error("check -c f");
    for part in ["tls[0].cert: ", "X.509 version 1", "issue it again with a subjectAltName"] {
        assert!(error.contains(part), "{error}");
    }
}

#[tokio::test]
async fn a_certificate_in_ca_is_held_to_the_names_that_it_lists() {
    let as_cache = "{ca: ca.pem, server-name: cache.test}";
    Pair::trusting(&Identity::self_signed(nameless()), as_cache).await.gets_served().await;
    Pair::trusting(&Identity::self_signed(named("cache.test")), as_cache).await.gets_served().await;
    let other = Identity::self_signed(named("other.test"));
    for tls in [as_cache, "{ca: ca.pem}"] {
        Pair::trusting(&other, tls).await.gets_refused("set `server-name`").await;
    }
}

#[tokio::test]
async fn a_whole_chain_in_ca_does_not_excuse_a_wrong_server_name() {
    let authority = Authority::new();
    for (params, cause) in
        [(named("cache.test"), "set `server-name`"), (nameless(), "no subjectAltName")]
    {
        let leaf = authority.sign(&params, ecdsa());
        let chain = leaf.pem() + &authority.pem();
        let tls = "{ca: ca.pem, server-name: other.test}";
        Pair::start(leaf.acceptor(ALL_VERSIONS), &chain, tls).await.gets_refused(cause).await;
    }
    Pair::trusting(&authority.sign(&nameless(), ecdsa()), "{ca: ca.pem}").await.gets_served().await;
}

#[tokio::test]
async fn only_an_exact_match_in_ca_is_trusted_by_itself() {
    let own = Identity::self_signed(nameless());
    Pair::trusting(&own, "on").await.gets_refused("add it to `ca`").await;

    // The subject and the key are the same, and only the dates differ.
    let mut params = nameless();
    params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    params.not_before = date_time_ymd(2001, 1, 1);
    let ca = params.self_signed(&own.key).unwrap().pem();
    let renewed = Pair::start(own.acceptor(ALL_VERSIONS), &ca, "{ca: ca.pem}").await;
    renewed.gets_refused("add it to `ca`").await;

    let authority = Authority::new();
    Pair::start(authority.acceptor("127.0.0.1"), &authority.pem(), "on").await.gets_served().await;
    let stranger = Pair::start(authority.acceptor("127.0.0.1"), &own.pem(), "{ca: ca.pem}").await;
    stranger.gets_refused("no trusted authority").await;
}

#[tokio::test]
async fn a_backend_s_certificate_is_refused_outside_its_dates() {
    let authority = Authority::new();
    for (params, cause) in [
        (dated(2001, 2002), "expired at 2002-01-01T00:00:00Z"),
        (dated(3001, 3002), "is not valid until 3001-01-01T00:00:00Z"),
    ] {
        let issued = authority.sign(&params, ecdsa()).acceptor(ALL_VERSIONS);
        Pair::start(issued, &authority.pem(), "{ca: ca.pem}").await.gets_refused(cause).await;
        let own = Identity::self_signed(params);
        Pair::trusting(&own, "{ca: ca.pem}").await.gets_refused(cause).await;
    }
}

#[tokio::test]
async fn a_listener_s_certificate_outside_its_dates_is_served_with_a_warning() {
    let (scratch, authority, backend) = (Scratch::new(), Authority::new(), Backend::start("b0"));
    let listen = "listen: {address: '127.0.0.1:0', tls: {cert: a.pem, key: a.key}}\n";
    let settings = listen.to_owned() + &pool("", [&backend]);
    authority.write(&scratch, "a", "a.test");
    scratch.write("f", &settings);
    assert_eq!(scratch.json("check -c f")["warnings"], serde_json::json!([]));

    let expired = "a.pem expired at 2002-01-01T00:00:00Z";
    authority.sign(&dated(2001, 2002), ecdsa()).write(&scratch, "a");
    let warning = scratch.json("check -c f")["warnings"][0].to_string();
    assert!(warning.contains("f:1: listen[0].tls[0].cert: "), "{warning}");
    assert!(warning.contains(expired), "{warning}");
    assert!(scratch.run("check -c f", "").stderr.contains(expired));
    let limpet = Limpet::start_in(scratch, &settings, "").await;
    assert!(limpet.log().contains(expired), "{}", limpet.log());

    // A certificate further up the chain counts as well.
    let leaf = authority.issue("a.test");
    leaf.write(&limpet.scratch, "a");
    limpet.scratch.write("a.pem", leaf.pem() + &Identity::self_signed(dated(3001, 3002)).pem());
    assert_eq!(limpet.reload(&settings).await.status, 200);
    until("the reload warns", async || limpet.log().contains("is not valid until 3001")).await;
    assert!(limpet.log().contains("certificate 2 in"), "{}", limpet.log());
}

#[test]
fn a_ca_file_that_cannot_do_its_job_gives_a_warning() {
    let damaged = "-----BEGIN CERTIFICATE-----\nMAMCAQE=\n-----END CERTIFICATE-----\n";
    let scratch = Scratch::new();
    scratch.write("f", "listen: 80\npools: {p: {backends: 'c:1', upstream: {tls: {ca: ca.pem}}}}");
    for (ca, expected) in [
        (damaged.to_owned(), "so every backend will be refused"),
        (Authority::new().pem() + damaged, "is damaged and is left out"),
        (Identity::self_signed(dated(2001, 2002)).pem(), "expired at 2002-01-01T00:00:00Z"),
    ] {
        let warnings = scratch.write("ca.pem", ca).json("check -c f")["warnings"].to_string();
        assert!(warnings.contains("f:2: pools.p.upstream.tls.ca: "), "{warnings}");
        assert!(warnings.contains(expected), "{warnings}");
    }
}

#[tokio::test]
async fn a_client_gets_the_first_certificate_that_it_can_use() {
    let (scratch, authority, backend) = (Scratch::new(), Authority::new(), Backend::start("b0"));
    let identities = [("a.test", ecdsa()), ("b.test", rsa()), ("a.test", rsa())]
        .map(|(name, key)| authority.sign(&named(name), key));
    let mut pairs = String::new();
    for (n, identity) in identities.iter().enumerate() {
        identity.write(&scratch, &n.to_string());
        pairs += &format!("{{cert: {n}.pem, key: {n}.key}},");
    }
    let listen = format!("listen: {{address: '127.0.0.1:0', tls: [{pairs}]}}\n");
    let limpet = Limpet::start_in(scratch, &(listen + &pool("", [&backend])), "").await;

    let mut only_rsa = default_provider();
    only_rsa.cipher_suites = vec![cipher_suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256];
    let only_rsa = authority.client(only_rsa, &[&TLS12]);
    let modern = authority.client(default_provider(), ALL_VERSIONS);
    for (client, name, sends_name, expected) in [
        (&modern, "a.test", true, 0),
        (&modern, "a.test", false, 0),
        (&modern, "b.test", true, 1),
        (&only_rsa, "b.test", true, 1),
        (&only_rsa, "a.test", true, 2),
        (&only_rsa, "a.test", false, 2),
    ] {
        let mut client = client.clone();
        client.enable_sni = sends_name;
        // A resumed session would show the certificate of an earlier case.
        client.resumption = rustls::client::Resumption::disabled();
        let tcp = TcpStream::connect(limpet.address).await.unwrap();
        let connect = TlsConnector::from(Arc::new(client)).connect(name.try_into().unwrap(), tcp);
        let stream = soon(connect).await.unwrap();
        let served = &stream.get_ref().1.peer_certificates().unwrap()[0];
        assert!(served == identities[expected].certificate.der(), "{name}, SNI: {sends_name}");
    }
}

#[tokio::test]
async fn a_certificate_in_ca_that_is_no_authority_vouches_only_for_itself() {
    let mut params = named("127.0.0.1");
    params.is_ca = rcgen::IsCa::ExplicitNoCa;
    let key = ecdsa();
    let own = Identity { certificate: params.self_signed(&key).unwrap(), key };
    Pair::trusting(&own, "{ca: ca.pem}").await.gets_served().await;

    let key = ecdsa();
    let issuer = rcgen::Issuer::from_params(&params, &own.key);
    let other = Identity { certificate: named("127.0.0.1").signed_by(&key, &issuer).unwrap(), key };
    Pair::start(other.acceptor(ALL_VERSIONS), &own.pem(), "{ca: ca.pem}")
        .await
        .gets_refused("`ca`")
        .await;
}

#[tokio::test]
async fn upgrades_do_not_eject_a_backend_that_speaks_only_http2() {
    let (authority, scratch) = (Authority::new(), Scratch::new());
    let mut config = (**authority.acceptor("127.0.0.1").config()).clone();
    config.alpn_protocols = vec![b"h2".into()];
    let strict = Backend::with("b0", ([127, 0, 0, 1], 0).into(), Some(Arc::new(config).into()));
    scratch.write("ca.pem", authority.pem());
    let settings =
        "upstream: {protocol: http2, tls: {ca: ca.pem}}, ejection: {failures: 1, max-percent: 100}";
    let limpet = Limpet::start_in(scratch, &pool(settings, [&strict]), "").await;
    let answer = limpet.send("GET /", &[("connection", "upgrade"), ("upgrade", "websocket")]).await;
    answer.assert_error(502, "tls_protocol_error");
    assert_eq!(limpet.total("backend_ejected").await, 0.0);
}
