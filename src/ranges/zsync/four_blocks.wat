;; The rolling sums and MD4 hashes (RFC 1320) of four blocks at once. One MD4 is
;; a chain of steps that wait for each other, so each block gets a SIMD lane.
;;
;; Memory:    0  the 16 words being hashed, each with its four lanes
;;          256  the state of MD4: four words, each with its four lanes
;;          320  four results of 32 bytes: a big-endian sum, then the hash
;;          448  the padding that ends each block, 64 bytes
;;         1024  the blocks, of up to 1 MiB each
(module
  (memory (export "memory") 65 65)

  ;; $size is a multiple of 64.
  (func (export "hash") (param $size i32)
    (local $lane i32)
    (v128.store (i32.const 256) (i32x4.splat (i32.const 0x67452301)))
    (v128.store (i32.const 272) (i32x4.splat (i32.const 0xefcdab89)))
    (v128.store (i32.const 288) (i32x4.splat (i32.const 0x98badcfe)))
    (v128.store (i32.const 304) (i32x4.splat (i32.const 0x10325476)))
    (call $absorb (i32.const 1024) (local.get $size) (local.get $size))
    (i32.store (i32.const 448) (i32.const 0x80))
    (i32.store (i32.const 504) (i32.shl (local.get $size) (i32.const 3)))
    (call $absorb (i32.const 448) (i32.const 0) (i32.const 64))
    (call $transpose (i32.const 256) (i32.const 16) (i32.const 324) (i32.const 32))
    (loop $lanes
      (call $sum
        (i32.add (i32.const 1024) (i32.mul (local.get $lane) (local.get $size)))
        (local.get $size)
        (i32.add (i32.const 320) (i32.shl (local.get $lane) (i32.const 5))))
      (local.set $lane (i32.add (local.get $lane) (i32.const 1)))
      (br_if $lanes (i32.lt_u (local.get $lane) (i32.const 4)))))

  ;; Hashes $length bytes of each of four blocks, which start $gap bytes apart.
  (func $absorb (param $at i32) (param $gap i32) (param $length i32)
    (local $a v128) (local $b v128) (local $c v128) (local $d v128)
    (local $k v128) (local $word i32) (local $turns i32) (local $end i32)
    (local.set $end (i32.add (local.get $at) (local.get $length)))
    (loop $pieces
      (local.set $word (i32.const 0))
      (loop $words
        (call $transpose (local.get $at) (local.get $gap) (local.get $word) (i32.const 16))
        (local.set $at (i32.add (local.get $at) (i32.const 16)))
        (local.set $word (i32.add (local.get $word) (i32.const 64)))
        (br_if $words (i32.lt_u (local.get $word) (i32.const 256))))
      (local.set $a (v128.load (i32.const 256)))
      (local.set $b (v128.load (i32.const 272)))
      (local.set $c (v128.load (i32.const 288)))
      (local.set $d (v128.load (i32.const 304)))

      (local.set $word (i32.const 0))
      (loop $round1
        (local.set $a (call $rotate (i32.const 3) (i32x4.add
          (i32x4.add (local.get $a) (v128.load offset=0 (local.get $word)))
          (v128.bitselect (local.get $c) (local.get $d) (local.get $b)))))
        (local.set $d (call $rotate (i32.const 7) (i32x4.add
          (i32x4.add (local.get $d) (v128.load offset=16 (local.get $word)))
          (v128.bitselect (local.get $b) (local.get $c) (local.get $a)))))
        (local.set $c (call $rotate (i32.const 11) (i32x4.add
          (i32x4.add (local.get $c) (v128.load offset=32 (local.get $word)))
          (v128.bitselect (local.get $a) (local.get $b) (local.get $d)))))
        (local.set $b (call $rotate (i32.const 19) (i32x4.add
          (i32x4.add (local.get $b) (v128.load offset=48 (local.get $word)))
          (v128.bitselect (local.get $d) (local.get $a) (local.get $c)))))
        (local.set $word (i32.add (local.get $word) (i32.const 64)))
        (br_if $round1 (i32.lt_u (local.get $word) (i32.const 256))))

      (local.set $k (i32x4.splat (i32.const 0x5a827999)))
      (local.set $word (i32.const 0))
      (loop $round2
        (local.set $a (call $rotate (i32.const 3) (i32x4.add
          (i32x4.add (local.get $a) (i32x4.add (local.get $k) (v128.load offset=0 (local.get $word))))
          (v128.bitselect (local.get $b) (local.get $c) (v128.xor (local.get $c) (local.get $d))))))
        (local.set $d (call $rotate (i32.const 5) (i32x4.add
          (i32x4.add (local.get $d) (i32x4.add (local.get $k) (v128.load offset=64 (local.get $word))))
          (v128.bitselect (local.get $a) (local.get $b) (v128.xor (local.get $b) (local.get $c))))))
        (local.set $c (call $rotate (i32.const 9) (i32x4.add
          (i32x4.add (local.get $c) (i32x4.add (local.get $k) (v128.load offset=128 (local.get $word))))
          (v128.bitselect (local.get $d) (local.get $a) (v128.xor (local.get $a) (local.get $b))))))
        (local.set $b (call $rotate (i32.const 13) (i32x4.add
          (i32x4.add (local.get $b) (i32x4.add (local.get $k) (v128.load offset=192 (local.get $word))))
          (v128.bitselect (local.get $c) (local.get $d) (v128.xor (local.get $d) (local.get $a))))))
        (local.set $word (i32.add (local.get $word) (i32.const 16)))
        (br_if $round2 (i32.lt_u (local.get $word) (i32.const 64))))

      ;; The turns start at words 0, 2, 1 and 3. Each byte of $turns is an address.
      (local.set $k (i32x4.splat (i32.const 0x6ed9eba1)))
      (local.set $turns (i32.const 0x30102000))
      (loop $round3
        (local.set $word (i32.and (local.get $turns) (i32.const 0xff)))
        (local.set $a (call $rotate (i32.const 3) (i32x4.add
          (i32x4.add (local.get $a) (i32x4.add (local.get $k) (v128.load offset=0 (local.get $word))))
          (v128.xor (local.get $b) (v128.xor (local.get $c) (local.get $d))))))
        (local.set $d (call $rotate (i32.const 9) (i32x4.add
          (i32x4.add (local.get $d) (i32x4.add (local.get $k) (v128.load offset=128 (local.get $word))))
          (v128.xor (local.get $a) (v128.xor (local.get $b) (local.get $c))))))
        (local.set $c (call $rotate (i32.const 11) (i32x4.add
          (i32x4.add (local.get $c) (i32x4.add (local.get $k) (v128.load offset=64 (local.get $word))))
          (v128.xor (local.get $d) (v128.xor (local.get $a) (local.get $b))))))
        (local.set $b (call $rotate (i32.const 15) (i32x4.add
          (i32x4.add (local.get $b) (i32x4.add (local.get $k) (v128.load offset=192 (local.get $word))))
          (v128.xor (local.get $c) (v128.xor (local.get $d) (local.get $a))))))
        (br_if $round3 (local.tee $turns (i32.shr_u (local.get $turns) (i32.const 8)))))

      (v128.store (i32.const 256) (i32x4.add (local.get $a) (v128.load (i32.const 256))))
      (v128.store (i32.const 272) (i32x4.add (local.get $b) (v128.load (i32.const 272))))
      (v128.store (i32.const 288) (i32x4.add (local.get $c) (v128.load (i32.const 288))))
      (v128.store (i32.const 304) (i32x4.add (local.get $d) (v128.load (i32.const 304))))
      (br_if $pieces (i32.lt_u (local.get $at) (local.get $end)))))

  (func $rotate (param $bits i32) (param $words v128) (result v128)
    (v128.or
      (i32x4.shl (local.get $words) (local.get $bits))
      (i32x4.shr_u (local.get $words) (i32.sub (i32.const 32) (local.get $bits)))))

  ;; Reads four rows of four words, and writes their columns as rows.
  (func $transpose (param $from i32) (param $fromGap i32) (param $to i32) (param $toGap i32)
    (local $p v128) (local $q v128) (local $r v128) (local $s v128)
    (local $upper v128) (local $lower v128)
    (local.set $p (v128.load (local.get $from)))
    (local.set $q (v128.load (local.tee $from (i32.add (local.get $from) (local.get $fromGap)))))
    (local.set $r (v128.load (local.tee $from (i32.add (local.get $from) (local.get $fromGap)))))
    (local.set $s (v128.load (local.tee $from (i32.add (local.get $from) (local.get $fromGap)))))
    (local.set $upper (i8x16.shuffle 0 1 2 3 16 17 18 19 4 5 6 7 20 21 22 23 (local.get $p) (local.get $q)))
    (local.set $lower (i8x16.shuffle 0 1 2 3 16 17 18 19 4 5 6 7 20 21 22 23 (local.get $r) (local.get $s)))
    (v128.store (local.get $to)
      (i8x16.shuffle 0 1 2 3 4 5 6 7 16 17 18 19 20 21 22 23 (local.get $upper) (local.get $lower)))
    (v128.store (local.tee $to (i32.add (local.get $to) (local.get $toGap)))
      (i8x16.shuffle 8 9 10 11 12 13 14 15 24 25 26 27 28 29 30 31 (local.get $upper) (local.get $lower)))
    (local.set $upper (i8x16.shuffle 8 9 10 11 24 25 26 27 12 13 14 15 28 29 30 31 (local.get $p) (local.get $q)))
    (local.set $lower (i8x16.shuffle 8 9 10 11 24 25 26 27 12 13 14 15 28 29 30 31 (local.get $r) (local.get $s)))
    (v128.store (local.tee $to (i32.add (local.get $to) (local.get $toGap)))
      (i8x16.shuffle 0 1 2 3 4 5 6 7 16 17 18 19 20 21 22 23 (local.get $upper) (local.get $lower)))
    (v128.store (local.tee $to (i32.add (local.get $to) (local.get $toGap)))
      (i8x16.shuffle 8 9 10 11 12 13 14 15 24 25 26 27 28 29 30 31 (local.get $upper) (local.get $lower))))

  ;; Writes a block's rolling sum to $to. The block is summed as rows of eight
  ;; bytes, so $b counts each byte 8 times for each row from its own to the last.
  ;; That is too often by the number of its column, which is taken off at the end.
  (func $sum (param $at i32) (param $size i32) (param $to i32)
    (local $a v128) (local $b v128) (local $end i32)
    (local.set $end (i32.add (local.get $at) (local.get $size)))
    (loop $rows
      (local.set $a (i16x8.add (local.get $a) (v128.load8x8_u offset=0 (local.get $at))))
      (local.set $b (i16x8.add (local.get $b) (local.get $a)))
      (local.set $a (i16x8.add (local.get $a) (v128.load8x8_u offset=8 (local.get $at))))
      (local.set $b (i16x8.add (local.get $b) (local.get $a)))
      (local.set $a (i16x8.add (local.get $a) (v128.load8x8_u offset=16 (local.get $at))))
      (local.set $b (i16x8.add (local.get $b) (local.get $a)))
      (local.set $a (i16x8.add (local.get $a) (v128.load8x8_u offset=24 (local.get $at))))
      (local.set $b (i16x8.add (local.get $b) (local.get $a)))
      (local.set $at (i32.add (local.get $at) (i32.const 32)))
      (br_if $rows (i32.lt_u (local.get $at) (local.get $end))))
    (call $storeTotal (local.get $to) (local.get $a))
    (call $storeTotal (i32.add (local.get $to) (i32.const 2))
      (i16x8.sub
        (i16x8.shl (local.get $b) (i32.const 3))
        (i16x8.mul (local.get $a) (v128.const i16x8 0 1 2 3 4 5 6 7)))))

  ;; Adds up eight lanes, and writes the low 16 bits in big-endian order.
  (func $storeTotal (param $to i32) (param $lanes v128)
    (local $total i32)
    (local.set $lanes (i32x4.extadd_pairwise_i16x8_u (local.get $lanes)))
    (local.set $total (i32.add
      (i32.add (i32x4.extract_lane 0 (local.get $lanes)) (i32x4.extract_lane 1 (local.get $lanes)))
      (i32.add (i32x4.extract_lane 2 (local.get $lanes)) (i32x4.extract_lane 3 (local.get $lanes)))))
    (i32.store8 (local.get $to) (i32.shr_u (local.get $total) (i32.const 8)))
    (i32.store8 offset=1 (local.get $to) (local.get $total))))
