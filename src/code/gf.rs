//! Arithmetic in GF(2⁸) over the polynomial 0x11D. Addition is XOR.

/// Multiplies by shifting and adding. This is the definition that every table is computed from.
pub(super) const fn mul_bitwise(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        if b & 1 != 0 {
            product ^= a;
        }
        a = (a << 1) ^ if a & 0x80 != 0 { 0x1D } else { 0 };
        b >>= 1;
    }
    product
}

const EXP: [u8; 255] = {
    let mut table = [1; 255];
    let mut i = 1;
    while i < 255 {
        table[i] = mul_bitwise(table[i - 1], 2);
        i += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    let mut table = [0; 256];
    let mut i = 0;
    while i < 255 {
        table[EXP[i] as usize] = EXP[(255 - i) % 255];
        i += 1;
    }
    table
};

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 0;
    while i < 255 * 255 {
        table[EXP[i / 255] as usize][EXP[i % 255] as usize] = EXP[(i / 255 + i % 255) % 255];
        i += 1;
    }
    table
};

#[inline(always)]
pub(super) fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[a as usize][b as usize]
}

/// The inverse of `a`, which must not be zero.
#[inline]
pub(super) fn inv(a: u8) -> u8 {
    debug_assert_ne!(a, 0);
    INVERSES[a as usize]
}

/// The field's generator, 2, to the power `exponent`.
pub(super) fn exp(exponent: usize) -> u8 {
    EXP[exponent % 255]
}

pub(super) fn pow(base: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |power, _| mul(power, base))
}

#[inline]
pub(super) fn dot(a: &[u8], b: &[u8]) -> u8 {
    a.iter().zip(b).fold(0, |sum, (&a, &b)| sum ^ mul(a, b))
}

/// `row += factor · other`
#[inline]
pub(super) fn add_scaled(row: &mut [u8], factor: u8, other: &[u8]) {
    for (value, &term) in row.iter_mut().zip(other) {
        *value ^= mul(factor, term);
    }
}

/// Brings `rows` to reduced echelon form, taking pivots from `columns` in that order.
///
/// Returns the pivot column of each leading row. The remaining rows end up zero in all of `columns`.
pub(super) fn reduce(rows: &mut [Vec<u8>], columns: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut pivots = Vec::new();
    for column in columns {
        let rank = pivots.len();
        let Some(found) = (rank..rows.len()).find(|&row| rows[row][column] != 0) else { continue };
        rows.swap(rank, found);
        let scale = inv(rows[rank][column]);
        let pivot: Vec<u8> = rows[rank].iter().map(|&value| mul(scale, value)).collect();
        for row in rows.iter_mut().filter(|row| row[column] != 0) {
            let factor = row[column];
            add_scaled(row, factor, &pivot);
        }
        rows[rank] = pivot;
        pivots.push(column);
    }
    pivots
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_agree_with_the_definition() {
        assert_eq!(mul(0x80, 2), 0x1D);
        for a in 0..=255 {
            assert!((0..=255).all(|b| mul(a, b) == mul_bitwise(a, b)));
            assert!(a == 0 || mul(a, inv(a)) == 1);
        }
    }

    #[test]
    fn reduce_skips_dependent_columns() {
        let mut rows = vec![vec![1, 2, 3], vec![2, 4, 5], vec![3, 6, 6]];
        assert_eq!(reduce(&mut rows, 0..3), [0, 2]);
        assert_eq!(rows, [[1, 2, 0], [0, 0, 1], [0, 0, 0]]);
    }
}
