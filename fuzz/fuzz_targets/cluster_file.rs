//! Whatever reads as a cluster file is printed in one spelling, which reads as the same.

#![no_main]

use asymbft_proof::ClusterFile;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(file) = ClusterFile::parse(text) else { return };
    _ = file.check_spelling();
    let (configuration, renews) = (file.configuration(), file.renews.as_ref());
    let Ok(printed) = file.followed_by(&configuration, renews) else { return };
    // The last era has no next.
    if file.era < 1 << 20 {
        let next = ClusterFile::parse(&printed).unwrap();
        assert!(next.configuration() == configuration && next.renews == file.renews);
        assert_eq!(next.trust.normal_form(), file.trust.normal_form());
        assert_eq!(file.followed_by(&next.configuration(), renews).unwrap(), printed);
    }
});
