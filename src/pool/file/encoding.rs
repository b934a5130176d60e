//! Turns the bytes that an editor saved into text, and text back into the same kind of bytes.

use super::error::Problem;

const BOM: char = '\u{feff}';

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Units {
    #[default]
    Utf8,
    Utf16Le,
    Utf16Be,
}

/// How a file was saved.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Encoding {
    units: Units,
    bom: bool,
    /// What ends every line, if not `\n`. A file with mixed endings is left alone, as TOML allows.
    newline: Option<&'static str>,
}

/// Decodes a file. `encoding.encode(&text)` gives the same bytes back.
pub(super) fn decode(bytes: &[u8]) -> Result<(String, Encoding), Problem> {
    let units = detect_units(bytes);
    let text = match units {
        Units::Utf8 => decode_utf8(bytes)?,
        Units::Utf16Le => decode_utf16(bytes, u16::from_le_bytes)?,
        Units::Utf16Be => decode_utf16(bytes, u16::from_be_bytes)?,
    };
    if let Some(offset) = text.find('\0') {
        return Err(not_text(&text, offset));
    }
    let bom = text.starts_with(BOM);
    let text = text.strip_prefix(BOM).unwrap_or(&text);
    let newline = match (text.matches('\n').count(), text.matches("\r\n").count()) {
        (0, _) if text.contains('\r') => Some("\r"),
        (lines, crlf_lines) if lines > 0 && lines == crlf_lines => Some("\r\n"),
        _ => None,
    };
    Ok((text.replace(newline.unwrap_or("\n"), "\n"), Encoding { units, bom, newline }))
}

/// Without a byte-order mark, zero bytes give UTF-16 away: TOML allows none, and its syntax is all ASCII.
fn detect_units(bytes: &[u8]) -> Units {
    let zeros_from = |start| bytes.iter().skip(start).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (zeros_from(0), zeros_from(1));
    match bytes {
        [0xff, 0xfe, ..] => Units::Utf16Le,
        [0xfe, 0xff, ..] => Units::Utf16Be,
        _ if odd > 2 * even && odd > bytes.len() / 16 => Units::Utf16Le,
        _ if even > 2 * odd && even > bytes.len() / 16 => Units::Utf16Be,
        _ => Units::Utf8,
    }
}

fn decode_utf8(bytes: &[u8]) -> Result<String, Problem> {
    // A code page cannot be told from its bytes, and a wrong guess would name another directory.
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| not_text(bytes, error.valid_up_to()))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.map_err(|_| not_text(&text, text.len()))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(not_text(&text, text.len())) }
}

fn not_text(text: impl AsRef<[u8]>, offset: usize) -> Problem {
    Problem::at(text, offset, "this is not text in UTF-8 or UTF-16\n  If it is the pool file, save it again as UTF-8.")
}

impl Encoding {
    pub fn encode(self, text: &str) -> Vec<u8> {
        let mut text = text.replace('\n', self.newline.unwrap_or("\n"));
        if self.bom {
            text.insert(0, BOM);
        }
        match self.units {
            Units::Utf8 => text.into_bytes(),
            Units::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Units::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        }
    }
}
