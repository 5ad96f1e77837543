name: shuffle-7
flows:
  - {src: h1, dst: h3, size: 3 GB}
  - {src: h1, dst: h4, size: 2 GB}
  - {src: h2, dst: h3, size: 1.5 GB}
  - {src: h2, dst: h4, size: 1.5 GB}
