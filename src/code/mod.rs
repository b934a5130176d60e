//! Locally repairable codes over GF(2⁸).
