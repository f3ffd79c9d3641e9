version: "2"
linters:
  default: standard
  settings:
    staticcheck:
      # Dot imports are how avo makes Go read like assembly.
      dot-import-whitelist:
        - github.com/mmcloughlin/avo/build
        - github.com/mmcloughlin/avo/operand
