//! Keys, certificates, addresses and numbers, as other tools make and read them.

use rcgen::ExtendedKeyUsagePurpose::{self, ClientAuth, ServerAuth};
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

use crate::support::Bed;
use crate::support::member::Mock;

fn key(name: &str) -> String {
    let path = format!("{}/tests/fixtures/keys/{name}.pem", env!("CARGO_MANIFEST_DIR"));
    std::fs::read_to_string(path).unwrap()
}

/// Writes `stem.crt` for `key`, from the authority of the member `name` and in its name.
fn certify(bed: &Bed, name: &str, stem: &str, key: &KeyPair, uses: &[ExtendedKeyUsagePurpose]) {
    let signer = KeyPair::from_pem(&bed.read(&format!("{name}/authority.key"))).unwrap();
    let authority = bed.read(&format!("{name}/authority.crt"));
    let mut params = CertificateParams::new([name.to_owned()]).unwrap();
    params.extended_key_usages = uses.to_vec();
    let certificate = params.signed_by(key, &Issuer::from_ca_cert_pem(&authority, signer).unwrap());
    bed.write(&format!("{stem}.crt"), certificate.unwrap().pem());
    bed.write(&format!("{stem}.key"), key.serialize_pem());
}

#[tokio::test]
async fn every_key_format_serves_an_authority_a_node_and_a_client() {
    for format in [
        "p256.sec1",
        "p384.sec1",
        "rsa.pkcs1",
        "p256.pkcs8",
        "p384.pkcs8",
        "rsa.pkcs8",
        "ed25519.pkcs8",
    ] {
        let mut bed =
            Bed::init(&["--nodes", "1"]).with("ASYMBFT_CLIENT_AUTHORITY", "authority.crt");
        let kind = format.split_once('.').unwrap().0;
        let pair = KeyPair::from_pem(&key(&format!("{kind}.pkcs8"))).unwrap();
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, "made elsewhere");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = params.self_signed(&pair).unwrap().pem();
        bed.edit("cluster.toml", &bed.read("node-0/authority.crt"), &authority);
        bed.write("node-0/authority.crt", authority);
        bed.write("node-0/authority.key", pair.serialize_pem());
        for stem in ["node-0/tls", "own"] {
            certify(&bed, "node-0", stem, &pair, &[ServerAuth, ClientAuth]);
        }
        for file in ["node-0/authority.key", "node-0/tls.key", "own.key"] {
            bed.write(file, key(format));
        }

        bed.run(&["identity", "client", "node-0", "--out", "issued"]).ok();
        for client in ["own", "issued"] {
            bed.write("node-0.log", "");
            bed.start("node-0");
            bed.logged("node-0", "is serving").await;
            let address = &bed.addresses["node-0"].0;
            let line = format!(
                "status --endpoint {address} --tls-server-name node-0 --tls-ca node-0/authority.crt --tls-cert {client}.crt --tls-key {client}.key"
            );
            bed.run(&line.split(' ').collect::<Vec<_>>()).ok();
            bed.stop("node-0").await;
            bed.run(&["identity", "renew", "node-0"]).ok();
        }
    }
}

#[test]
fn an_authority_key_that_cannot_be_used_is_refused_by_its_cause() {
    let bed = Bed::init(&["--nodes", "1"]);
    for (text, cause) in [
        (key("p256.sec1"), "does not belong to its certificate"),
        (key("p256.pkcs8").replace("PRIVATE", "ENCRYPTED PRIVATE"), "the key is encrypted"),
        (key("rsa.pkcs1").replace("RSA", "EC"), "damaged or of another kind"),
        (bed.read("node-0/tls.crt"), "there is no private key"),
    ] {
        bed.write("node-0/authority.key", text);
        bed.run(&["identity", "client", "node-0", "--out", "app"]).fails(2, &["node-0", cause]);
        assert!(!bed.path("app.key").exists());
    }
}

#[tokio::test]
async fn a_certificate_must_allow_each_use_that_its_service_makes_of_it() {
    let (mut bed, key) = (Bed::init(&["--nodes", "1"]), KeyPair::generate().unwrap());
    for (name, usage, lacking) in [
        ("node-0", ClientAuth, "lacks serverAuth"),
        ("node-0", ServerAuth, "lacks clientAuth"),
        ("dealer", ClientAuth, "lacks serverAuth"),
    ] {
        certify(&bed, name, &format!("{name}/tls"), &key, &[usage]);
        let message = bed.refusal(name).await;
        assert!(message.contains("tls.crt") && message.contains(lacking), "{message}");
    }
    certify(&bed, "node-0", "node-0/tls", &key, &[]);
    certify(&bed, "dealer", "dealer/tls", &key, &[ServerAuth]);
    bed = bed.running(&["node-0"]).await;
    bed.status_when("node-0", "it has the dealer", |status| status.dealer_connected).await;

    bed.stop("node-0").await;
    certify(&bed, "node-0", "node-0/shown", &key, &[ClientAuth]);
    bed = bed
        .with("ASYMBFT_CLIENT_AUTHORITY", "authority.crt")
        .with("ASYMBFT_CLIENT_PORT_CERTIFICATE", "shown.crt")
        .with("ASYMBFT_CLIENT_PORT_KEY", "shown.key");
    let message = bed.refusal("node-0").await;
    assert!(message.contains("client_port_certificate") && message.contains("lacks serverAuth"));
}

#[test]
fn assemble_refuses_two_members_at_one_address_however_it_is_spelt() {
    for (second_name, first, second, is_same) in [
        ("b", "a.example:7401", "a.example:7401", true),
        ("b", "a.example:7401", "A.Example.:7401", true),
        ("b", "[::1]:7401", "[0:0::1]:7401", true),
        ("dealer", "localhost:7401", "127.0.0.1:7401", true),
        ("b", "a.example:7401", "a.example:7404", false),
    ] {
        let bed = Bed::empty();
        bed.write("trust.toml", "nodes = ['a', 'b']");
        let third_name = if second_name == "b" { "dealer" } else { "b" };
        for (name, address) in [("a", first), (second_name, second), (third_name, "c.example:7401")]
        {
            bed.run(&["identity", "new", name, "--address", address, "--out", "."]).ok();
        }
        let line = "assemble --trust trust.toml --out cluster.toml a/member.toml b/member.toml dealer/member.toml";
        let ran = bed.run(&line.split(' ').collect::<Vec<_>>());
        ran.fails(
            if is_same { 2 } else { 0 },
            if is_same { &["has the address of a"] } else { &[] },
        );
        assert_eq!(bed.path("cluster.toml").exists(), !is_same);
    }
}

#[tokio::test]
async fn json_has_a_string_beside_each_number_that_a_double_would_round() {
    let bed = Bed::init(&["--nodes", "1"]).running(&["node-0"]).await;
    let odd = ((1u64 << 53) + 1).to_string();
    for command in [&["decision", &odd][..], &["propose", &odd, "true"], &["decision", &odd]] {
        let printed = &bed.run(&[command, &["--cluster", ".", "--json"]].concat()).json()[0];
        assert_eq!(printed["sequence_text"], odd);
        assert_eq!(printed["sequence"].to_string(), odd);
    }
    let names: Vec<_> = (0..70).map(|index| format!("n{index}")).collect();
    bed.write("trust.toml", format!("nodes = {names:?}"));
    let report = &bed.run(&["trust", "check", "trust.toml", "--json"]).ok().json()[0];
    // The ways to choose 47 of 70.
    assert_eq!(report["nodes"]["n0"]["quorums_text"], "1791608261879217600");
}

#[tokio::test]
async fn files_in_windows_1252_are_read_as_they_were_written() {
    let office = Bed::empty();
    office.write("trust.toml", b"# Z\xfcrich\r\nnodes = ['a']\r\n");
    let bed = Bed::init(&["--trust", office.path("trust.toml").to_str().unwrap()]);
    assert!(bed.read("cluster.toml").contains("# Zürich\n"));
    let digest = hex::encode(Mock::new(&bed, "a/tls").cluster.digest.0);
    bed.edit("a/node.toml", "\"votes\"", "\"zürich\"");
    for file in ["cluster.toml", "a/node.toml"] {
        bed.write(file, bed.read(file).chars().map(|c| c as u8).collect::<Vec<_>>());
    }
    let status = bed.running(&["a"]).await.status("a").await;
    assert_eq!(status.cluster_digest, digest);
    assert!(status.reserves.iter().any(|reserve| reserve.topic == "zürich"));
}
