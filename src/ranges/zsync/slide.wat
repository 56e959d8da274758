;; Slides a window over a stretch of 2,048 offsets, eight at a time, and lists
;; those whose sums pass the Bloom filter. sum_filter.ts does the same in plain
;; JavaScript, and the two must agree on a key and its bits.
;;
;; Memory:     0  the stretch; at 2048 and 4096, the same one and two blocks on
;;          8192  for each offset, the sum of the block that starts there
;;         16384  the same for the block after it
;;         24576  for each offset, its key
;;         32768  the offsets that pass
;;         65536  the filter, of up to 16 MiB
(module
  (memory (export "memory") 257 257)

  ;; Takes the two sums at the first offset, and gives how many offsets pass.
  (func (export "slide")
    (param $sum i32) (param $next i32) (param $mask i32) (param $nextMask i32)
    (param $size i32) (param $filterShift i32) (result i32)
    (call $roll (i32.const 0) (i32.const 8192) (local.get $sum) (i16x8.splat (local.get $size)))
    (call $roll (i32.const 2048) (i32.const 16384) (local.get $next) (i16x8.splat (local.get $size)))
    (call $keys (i32x4.splat (local.get $mask)) (i32x4.splat (local.get $nextMask)))
    (call $sift (local.get $filterShift)))

  ;; Writes the sum at each offset. Both halves of a sum change by a step from
  ;; one offset to the next, so eight offsets take two running totals of steps.
  (func $roll (param $at i32) (param $to i32) (param $sum i32) (param $size v128)
    (local $a v128) (local $b v128) (local $stepA v128) (local $stepB v128)
    (local $leaving v128) (local $end i32)
    (local.set $end (i32.add (local.get $at) (i32.const 2048)))
    (local.set $a (i16x8.splat (i32.shr_u (local.get $sum) (i32.const 16))))
    (local.set $b (i16x8.splat (local.get $sum)))
    (loop $eights
      (local.set $leaving (v128.load8x8_u (local.get $at)))
      (local.set $stepA (i16x8.sub (v128.load8x8_u offset=2048 (local.get $at)) (local.get $leaving)))
      (local.set $a (call $runOn (local.get $a) (local.get $stepA)))
      (local.set $stepB (i16x8.sub (local.get $a) (i16x8.mul (local.get $leaving) (local.get $size))))
      (local.set $b (call $runOn (local.get $b) (local.get $stepB)))
      ;; The sum at an offset is the one before its step.
      (local.set $stepA (i16x8.sub (local.get $a) (local.get $stepA)))
      (local.set $stepB (i16x8.sub (local.get $b) (local.get $stepB)))
      (v128.store (local.get $to)
        (i8x16.shuffle 0 1 16 17 2 3 18 19 4 5 20 21 6 7 22 23 (local.get $stepB) (local.get $stepA)))
      (v128.store offset=16 (local.get $to)
        (i8x16.shuffle 8 9 24 25 10 11 26 27 12 13 28 29 14 15 30 31 (local.get $stepB) (local.get $stepA)))
      (local.set $to (i32.add (local.get $to) (i32.const 32)))
      (local.set $at (i32.add (local.get $at) (i32.const 8)))
      (br_if $eights (i32.lt_u (local.get $at) (local.get $end)))))

  ;; The running total of $steps, starting from the last lane of $before.
  (func $runOn (param $before v128) (param $steps v128) (result v128)
    (local.set $steps (i16x8.add (local.get $steps) (i64x2.shl (local.get $steps) (i32.const 16))))
    (local.set $steps (i16x8.add (local.get $steps) (i64x2.shl (local.get $steps) (i32.const 32))))
    (i16x8.add
      (i16x8.add (local.get $steps)
        (i8x16.swizzle (local.get $steps) (v128.const i8x16 -1 -1 -1 -1 -1 -1 -1 -1 6 7 6 7 6 7 6 7)))
      (i8x16.shuffle 14 15 14 15 14 15 14 15 14 15 14 15 14 15 14 15 (local.get $before) (local.get $before))))

  (func $keys (param $mask v128) (param $nextMask v128)
    (local $at i32) (local $next v128)
    (loop $fours
      (local.set $next (v128.and (v128.load offset=16384 (local.get $at)) (local.get $nextMask)))
      (v128.store offset=24576 (local.get $at) (i32x4.mul
        (v128.const i32x4 0x9e3779b1 0x9e3779b1 0x9e3779b1 0x9e3779b1)
        (v128.xor
          (v128.and (v128.load offset=8192 (local.get $at)) (local.get $mask))
          (i8x16.shuffle 2 3 0 1 6 7 4 5 10 11 8 9 14 15 12 13 (local.get $next) (local.get $next)))))
      (local.set $at (i32.add (local.get $at) (i32.const 16)))
      (br_if $fours (i32.lt_u (local.get $at) (i32.const 8192)))))

  ;; A run of equal bytes has one key throughout, which is listed only once.
  (func $sift (param $shift i32) (result i32)
    (local $at i32) (local $key i32) (local $word i32) (local $count i32) (local $listed i32)
    (local.set $listed (i32.xor (i32.load (i32.const 24576)) (i32.const 1)))
    (loop $offsets
      (local.set $key (i32.load offset=24576 (local.get $at)))
      (local.set $word (i32.load offset=65536
        (i32.shl (i32.shr_u (local.get $key) (local.get $shift)) (i32.const 2))))
      (if (i32.and (i32.const 1) (i32.and
            (i32.shr_u (local.get $word) (local.get $key))
            (i32.shr_u (local.get $word) (i32.shr_u (local.get $key) (i32.const 5)))))
        (then (if (i32.ne (local.get $key) (local.get $listed))
          (then
            (local.set $listed (local.get $key))
            (i32.store offset=32768 (i32.shl (local.get $count) (i32.const 2))
              (i32.shr_u (local.get $at) (i32.const 2)))
            (local.set $count (i32.add (local.get $count) (i32.const 1)))))))
      (local.set $at (i32.add (local.get $at) (i32.const 4)))
      (br_if $offsets (i32.lt_u (local.get $at) (i32.const 8192))))
    (local.get $count)))
