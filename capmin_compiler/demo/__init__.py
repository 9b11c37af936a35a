"""Ships a trained VGG3 and a sample of Fashion-MNIST, to try capminc offline. See CREDITS.md."""
