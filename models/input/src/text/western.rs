//! Tells Windows-1252 from what only passes for it.
//!
//! Any bytes decode as Windows-1252, so a wrong guess would store nonsense without a word. Western
//! text has its accents one or two at a time between ASCII letters, while other scripts fill whole
//! words with bytes beyond ASCII.

use plait_core::{Error, Result};

/// Bytes that mean nothing in Windows-1252 but start characters in East Asian code pages.
const UNASSIGNED: &[u8] = b"\x81\x8D\x8F\x90\x9D";
/// `ƒ`, which starts every katakana in Shift JIS.
const KATAKANA_LEAD: u8 = 0x83;
/// What Western text does string together: `ÄÖÜßàáäçèéêëíñóöúü`, `€£§°«»`, quotes, dashes, dots.
const FAMILIAR: &[u8] = b"\xC4\xD6\xDC\xDF\xE0\xE1\xE4\xE7\xE8\xE9\xEA\xEB\xED\xF1\xF3\xF6\xFA\xFC\
    \x80\xA0\xA3\xA7\xA9\xAB\xAE\xB0\xBB\x84\x85\x91\x92\x93\x94\x95\x96\x97\x99";
const WORD_BYTES: usize = 4;

#[derive(Default)]
pub(super) struct Western {
    western_bytes: u64,
    foreign_bytes: u64,
}

impl Western {
    /// Takes the next run of bytes beyond ASCII.
    pub fn check(&mut self, run: &[u8]) -> Result<()> {
        if is_surely_utf8(run) {
            return Err(Error::bad_request(
                "the file mixes encodings: this line has UTF-8, though earlier text is not UTF-8. \
                 Save the file as UTF-8, or name its encoding with the option encoding",
            ));
        }
        let foreign_word = run.len() >= WORD_BYTES
            && !run.iter().all(|byte| FAMILIAR.contains(byte))
            && !run.iter().all(|&byte| byte == run[0]);
        if foreign_word || run == [KATAKANA_LEAD] {
            self.foreign_bytes += run.len() as u64;
        } else {
            self.western_bytes += run.len() as u64;
        }
        if self.foreign_bytes > self.western_bytes || run.iter().any(|b| UNASSIGNED.contains(b)) {
            return Err(Error::bad_request(
                "the text is not UTF-8 and does not look like Windows-1252: name its encoding \
                 with the option encoding, as in encoding=windows-1251 or encoding=shift_jis",
            ));
        }
        Ok(())
    }
}

/// One character of UTF-8 can be chance, as `ß“` is, unless it starts with a letter such as `Ã`.
fn is_surely_utf8(run: &[u8]) -> bool {
    std::str::from_utf8(run).is_ok_and(|text| {
        text.chars().count() > 1 || matches!(run[0], 0xC2..=0xC5 | 0xE2 | 0xEF | 0xF0)
    })
}
