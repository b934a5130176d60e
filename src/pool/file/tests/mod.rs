//! Pool files as people write them, through the public interface.

mod load;
mod save;

use std::fs;

use super::*;

/// A folder with a place for a pool file in it.
struct Folder {
    root: PathBuf,
    file: PathBuf,
    _guard: tempfile::TempDir,
}

impl Folder {
    fn new() -> Self {
        let guard = tempfile::tempdir().unwrap();
        let root = guard.path().canonicalize().unwrap();
        Self { file: root.join("pool.toml"), root, _guard: guard }
    }

    fn load(&self, contents: impl AsRef<[u8]>) -> Result<PoolFile, PoolFileError> {
        fs::write(&self.file, contents).unwrap();
        PoolFile::load(&self.file)
    }

    fn paths(&self, names: &[&str]) -> Vec<PathBuf> {
        names.iter().map(|name| self.root.join(name)).collect()
    }

    fn text(&self) -> String {
        fs::read_to_string(&self.file).unwrap()
    }
}

/// `text` in every encoding, with and without a byte-order mark, with every line ending.
fn as_editors_save(text: &str) -> Vec<Vec<u8>> {
    let mut files = Vec::new();
    for bom in ["", "\u{feff}"] {
        for newline in ["\n", "\r\n", "\r"] {
            let text = format!("{bom}{}", text.replace('\n', newline));
            files.push(text.encode_utf16().flat_map(u16::to_le_bytes).collect());
            files.push(text.encode_utf16().flat_map(u16::to_be_bytes).collect());
            files.push(text.into_bytes());
        }
    }
    files
}
