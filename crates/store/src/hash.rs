//! BLAKE3 of a file, on all cores.
//!
//! The file is read, not mapped: a mapped file that someone truncates kills the process.

use std::io::{self, Read};

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};
use ckb_model::Digest;
use fs_err::File;
use fs_err::os::unix::fs::FileExt;

/// One thread hashes a subtree of at most this size.
const SUBTREE: u64 = 4 << 20;
/// Small enough to stay in a core's cache between the read and the hash.
const BUFFER: usize = 128 << 10;

/// `size` is what the file had when it was opened. The caller checks afterwards that it has not moved.
pub fn hash_file(file: &File, size: u64) -> io::Result<Digest> {
    if size > SUBTREE {
        let (left, right) = halves(file, 0, size)?;
        return Ok(hazmat::merge_subtrees_root(&left, &right, Mode::Hash).into());
    }
    let mut bytes = Vec::with_capacity(size as usize + 1);
    file.take(SUBTREE + 1).read_to_end(&mut bytes)?;
    Ok(Digest::of(bytes))
}

fn halves(file: &File, offset: u64, size: u64) -> io::Result<(ChainingValue, ChainingValue)> {
    let split = hazmat::left_subtree_len(size);
    let (left, right) = rayon::join(|| subtree(file, offset, split), || subtree(file, offset + split, size - split));
    Ok((left?, right?))
}

fn subtree(file: &File, offset: u64, size: u64) -> io::Result<ChainingValue> {
    if size > SUBTREE {
        let (left, right) = halves(file, offset, size)?;
        return Ok(hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash));
    }
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(offset);
    let mut buffer = vec![0; BUFFER];
    for done in (0..size).step_by(BUFFER) {
        let piece = &mut buffer[..BUFFER.min((size - done) as usize)];
        file.read_exact_at(piece, offset + done)?;
        hasher.update(piece);
    }
    Ok(hasher.finalize_non_root())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_hashed_in_pieces_has_its_plain_digest() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("data");
        let mut noise = vec![0; 3 * SUBTREE as usize + 1025];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        for size in [0, 1, SUBTREE, SUBTREE + 1, 2 * SUBTREE, noise.len() as u64] {
            let bytes = &noise[..size as usize];
            fs_err::write(&path, bytes).unwrap();
            let digest = hash_file(&File::open(&path).unwrap(), size).unwrap();
            assert_eq!(digest, Digest::of(bytes), "{size} bytes");
        }
    }
}
