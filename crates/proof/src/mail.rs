//! Undoes what editors, shells and mailers do to a file. The signatures judge the outcome, so a
//! wrong guess here can only get a proof refused.

/// Reads UTF-8, Latin-1, or UTF-16 with or without its byte-order mark.
pub(crate) fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = char::decode_utf16(bytes.as_chunks().0.iter().copied().map(unit));
        units.map(|unit| unit.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let text: String = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => str::from_utf8(bytes)
            .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), String::from),
    };
    text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').to_owned()
}

/// The text on one line: as if it had been quoted or wrapped at spaces, and as if it had been
/// wrapped anywhere.
pub(crate) fn unwrapped(text: &str) -> impl Iterator<Item = String> {
    let at_spaces = |text: &str| {
        let lines = text.split(['\r', '\n']).map(|line| line.trim_start_matches(['>', ' ']).trim());
        lines.filter(|line| !line.is_empty()).flat_map(|line| [line, " "]).collect::<String>()
    };
    let anywhere = |text: &str| text.replace(['\r', '\n'], "");
    let ways: [fn(&str) -> String; 2] = [at_spaces, anywhere];
    ways.into_iter().map(|way| way(text).replace('\u{a0}', " ").replace(['“', '”'], "\""))
}
